// Tries losses and new pathlets on a copy of the state.

import { ends, reservationLink } from "../client/describe.js";
import { TABLE_HINT, readTable, remarks } from "../isp/read-table.js";
import { call } from "../lib/api.js";
import { facts, html, note, toned, update } from "../lib/dom.js";
import { exchangeIds, loadExchanges } from "../lib/exchanges.js";
import { field, fileField, grid } from "../lib/fields.js";
import { keptInAddress } from "../lib/filters.js";
import { Form, submitButton } from "../lib/form.js";
import { money, number, rate } from "../lib/format.js";
import * as parse from "../lib/parse.js";
import { table } from "../lib/table.js";

const ROWS = 200;
/** @type {Record<string, [string, Tone]>} */
const CHANGES = {
  CHANGE_FAILS: ["fails", "bad"],
  CHANGE_DEGRADES: ["loses a leg", "warn"],
  CHANGE_AT_RISK: ["is at risk", "warn"],
  CHANGE_GAINS_LEGS: ["gains legs", "good"],
  CHANGE_MOVES: ["moves", "faint"],
};

/** @param {Routes["POST /v1/what-if"]} answer */
function report({ harm, effects, refusals_admitted, refusals_admitted_kbps }) {
  const amount = (/** @type {number} */ reservations, /** @type {number} */ kbps) =>
    reservations > 0 ? `${number(reservations)}, with ${rate(kbps)}` : "0";
  const totals = facts({
    Fail: amount(harm.failed, harm.failed_kbps),
    "Lose a leg": amount(harm.degraded, harm.degraded_kbps),
    Move: number(harm.moved),
    "Gain legs": number(harm.gained),
    "At risk later": number(harm.at_risk),
    "Refusals that would fit": amount(refusals_admitted, refusals_admitted_kbps),
    "Change in revenue a month": money(harm.gained_revenue_micros - harm.lost_revenue_micros),
    "Change in payout a month": money(harm.payout_change_micros),
  });
  return [
    html("h2", {}, "What would happen"),
    html("div", { class: "card" }, totals),
    table({
      name: "Affected reservations",
      rows: effects.slice(0, ROWS),
      columns: {
        Reservation: ({ reservation }) => reservationLink(reservation.id, reservation.request.name),
        Effect: (it) => toned(...CHANGES[it.change]),
        "From and to": (it) => ends(it.reservation.request),
        Bandwidth: (it) => rate(it.reservation.request.bandwidth_kbps),
        Owner: (it) => it.reservation.owner,
      },
      ifEmpty: ["No reservation would be affected."],
    }),
    effects.length > ROWS && note(`These are the ${ROWS} that would fare worst.`),
  ];
}

/** @returns {View} */
export function whatIf() {
  /** @type {Field<(string | number)[]>[]} */
  const lost = [
    field("ixp", "Lose exchanges", exchangeIds, { list: "exchanges" }),
    field("asn", "Lose ISPs", parse.asns, { example: "AS64512" }),
    field("pathlet_id", "Lose pathlets", parse.listOf(String)),
    field("risk_group", "Lose risk groups", parse.listOf(String)),
  ];
  lost.forEach(keptInAddress);
  const file = fileField("new_pathlets", "Add pathlets", {
    otherNames: ["id", "from_ixp", "to_ixp"],
    hint: TABLE_HINT.replace("20,000", "1,000"),
  });
  const result = html("div", { role: "status" });

  async function ask() {
    update(result);
    const losses = lost.flatMap((it) => (it.read() ?? []).map((value) => ({ [it.name]: value })));
    if (losses.length === 0 && !file.text)
      throw new Error("name something to lose, or choose a file");
    const read = file.text ? await readTable(file, "pathlets") : null;
    if (read?.problems.length) return update(result, ...remarks(read));
    const answer = await call("POST /v1/what-if", { losses, new_pathlets: read?.pathlets });
    update(result, ...(read ? remarks(read) : []), ...report(answer));
  }

  const form = new Form([...lost, file], ask);
  const help = note(
    "All of it happens at once, on a copy. Nothing is changed. Put commas between names.",
  );
  form.layout(help, grid(...lost, file), form.buttons(submitButton("Try it")));
  form.node.classList.add("card");
  const isLinked = lost.some((it) => it.text);

  async function refresh() {
    await loadExchanges();
    if (isLinked) await form.run(ask);
  }

  return { nodes: [form.node, result], refresh, isStill: true };
}
