// Rounds of reconfiguration: the latest, and one on request.

import { reservationLink } from "../client/describe.js";
import { call } from "../lib/api.js";
import { html, note, update } from "../lib/dom.js";
import { Form } from "../lib/form.js";
import { count, duration, moment, money, number, rate } from "../lib/format.js";
import { refreshNow } from "../lib/refresh.js";
import { mayWrite } from "../lib/session.js";
import { table } from "../lib/table.js";

/**
 * @param {Routes["POST /v1/rounds"]} round
 * @param {boolean} isDryRun
 */
function report(round, isDryRun) {
  const objectives = [
    { name: "Failed or degraded", score: round.unrestored, format: number },
    { name: "Waiting", score: round.waiting, format: number },
    { name: "Payout a month", score: round.payout_micros, format: money },
    { name: "Booked", score: round.booked_kbps, format: rate },
  ];
  const done = isDryRun
    ? `would move ${count(round.moves.length, "leg")}`
    : `has moved ${count(round.moved, "leg")}`;
  const remarks = [
    `The round ${done}. ${count(round.reservations, "reservation")} took part.`,
    round.out_of_time && " The search ran out of time.",
    round.is_partial && " The next round takes others.",
  ];
  return [
    html("p", {}, ...remarks),
    table({
      name: "Objectives",
      rows: objectives,
      columns: {
        Objective: (it) => it.name,
        Before: (it) => it.format(it.score?.before),
        After: (it) => it.format(it.score?.after),
        "Lower bound": (it) => it.format(it.score?.bound),
      },
    }),
    table({
      name: "Moves",
      rows: round.moves,
      columns: {
        Reservation: (it) => reservationLink(it.reservation_id),
        From: (it) => it.from_pathlet_ids.join(", ") || "no path",
        To: (it) => it.to_pathlet_ids.join(", "),
      },
    }),
  ];
}

/** @returns {View} */
export function rounds() {
  const result = html("div", { role: "status" });
  const list = html("div");

  /** @param {boolean} dry_run */
  async function run(dry_run) {
    update(result);
    update(result, ...report(await call("POST /v1/rounds", { dry_run }), dry_run));
    refreshNow();
  }

  async function refresh() {
    const { rounds } = await call("GET /v1/health");
    update(
      list,
      table({
        name: "Latest rounds",
        rows: rounds,
        columns: {
          Started: (it) => moment(it.unix_us),
          Took: (it) => duration(it.took_us),
          "Steps planned": (it) => number(it.planned),
          "Legs moved": (it) => number(it.moved),
          Restored: (it) => number(it.restored),
          Admitted: (it) => number(it.admitted),
          "Payout saved": (it) => money(it.saved_micros),
          "Most left to save": (it) => money(it.above_bound_micros),
          Search: (it) => (it.out_of_time ? "out of time" : "complete"),
        },
        ifEmpty: [
          "This leader has run no round yet. One runs by itself after a change, or you can run one now.",
        ],
      }),
    );
  }

  const form = new Form([], () => run(true));
  const buttons = [
    form.button("Preview a round", () => run(true)),
    form.button("Run a round", () => run(false)),
  ];
  const help = note(
    "A round moves reservations to restore failed ones, admit waiting ones, lower the payout and free capacity. No packet is lost.",
  );
  form.layout(help, mayWrite() && form.buttons(...buttons));
  return { nodes: [form.node, result, html("h2", {}, "Latest rounds"), list], refresh };
}
