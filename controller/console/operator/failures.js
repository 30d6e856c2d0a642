// Ranks the single failures that would do the most harm.

import { address } from "../lib/address.js";
import { call } from "../lib/api.js";
import { html, link, note, update } from "../lib/dom.js";
import { field, grid } from "../lib/fields.js";
import { keptInAddress } from "../lib/filters.js";
import { Form, submitButton } from "../lib/form.js";
import { count, money, number, rate } from "../lib/format.js";
import * as parse from "../lib/parse.js";
import { table } from "../lib/table.js";

/** @param {Loss} loss */
function lossLink(loss) {
  const { pathlet_id, risk_group, asn, ixp } = loss;
  const names = [
    pathlet_id && `pathlet ${pathlet_id}`,
    risk_group && `risk group ${risk_group}`,
    asn && `AS${asn}`,
    ixp && `exchange ${ixp}`,
  ];
  return link(address("what-if", loss), names.filter(Boolean).join());
}

/** @returns {View} */
export function failures() {
  const top = keptInAddress(
    field("limit", "Show the worst", parse.aboveZero(parse.whole), { value: 20 }),
  );
  const timeLimit = keptInAddress(
    field("time_limit_us", "Time limit", parse.duration, { value: "20s" }),
  );
  const result = html("div", { role: "status" });

  async function rank() {
    update(result);
    const asked = { limit: top.need(), time_limit_us: timeLimit.need() };
    const { failures, tried, untried } = await call("GET /v1/failures", asked);
    const unfinished =
      untried > 0 && ` The time ran out before ${number(untried)} that carry less.`;
    update(
      result,
      note(`Tried ${count(tried, "failure")}.`, unfinished),
      table({
        name: "Worst failures",
        rows: failures,
        columns: {
          "Loss of": (it) => lossLink(it.loss),
          Fail: (it) => number(it.harm.failed),
          "Bandwidth lost": (it) => rate(it.harm.failed_kbps),
          "Lose a leg": (it) => number(it.harm.degraded),
          Move: (it) => number(it.harm.moved),
          "Revenue lost a month": (it) => money(it.harm.lost_revenue_micros),
        },
        ifEmpty: ["No reservation relies on anything yet. Rank again when some are booked."],
      }),
    );
  }

  const form = new Form([top, timeLimit], rank);
  const help = note(
    "This tries the loss of each pathlet, risk group, ISP and exchange in use, one at a time, on a copy.",
  );
  form.layout(help, grid(top, timeLimit), form.buttons(submitButton("Rank the failures")));
  form.node.classList.add("card");
  return { nodes: [form.node, result] };
}
