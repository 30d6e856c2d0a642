// Where new capacity would sell.

import { call } from "../lib/api.js";
import { action } from "../lib/dialog.js";
import { html, note, update } from "../lib/dom.js";
import { loadExchanges } from "../lib/exchanges.js";
import { delay, number, rate } from "../lib/format.js";
import { isOperator, mayWrite } from "../lib/session.js";
import { empty, table } from "../lib/table.js";
import { advertisePathlet } from "./pathlet-changes.js";

const ROWS = 200;

/** @param {Signal} signal */
function offerButton({ from_ixp, to_ixp, demand_kbps, max_latency_us }) {
  const suggested = {
    from_ixp,
    to_ixp,
    bandwidth_kbps: demand_kbps,
    latency_us: max_latency_us || undefined,
  };
  return action("Offer", () => advertisePathlet(suggested), `${from_ixp} to ${to_ixp}`);
}

/** @returns {View} */
export function signals() {
  const list = html("div", {}, empty("The controller is working this out."));

  /**
   * @param {Signal[]} signals
   * @param {string} caveat for a rough answer
   */
  function show(signals, caveat = "") {
    const condition = isOperator() ? "a request finds" : "the requests of three tenants find";
    update(
      list,
      html("div", { role: "status" }, caveat && note(caveat)),
      table({
        name: "Signals",
        rows: signals.slice(0, ROWS),
        key: (it) => `${it.from_ixp} ${it.to_ixp} ${it.max_latency_us}`,
        columns: {
          "From and to": (it) => `${it.from_ixp} → ${it.to_ixp}`,
          Within: (it) => (it.max_latency_us > 0 ? delay(it.max_latency_us) : "any latency"),
          Demand: (it) => rate(it.demand_kbps),
          Scarcity: (it) => (caveat ? "" : number(it.scarcity, 2)),
          Requests: isOperator() && ((it) => number(it.requests)),
          Actions: mayWrite() && offerButton,
        },
        ifEmpty: [`No demand is unmet. Look again later: a row appears when ${condition} no path.`],
      }),
      signals.length > ROWS && note(`These are the ${ROWS} with the most demand.`),
    );
  }

  /** The full answer takes as long as a round, so a rough one comes first. */
  async function refresh() {
    const [rough] = await Promise.all([call("GET /v1/signals", { rough: true }), loadExchanges()]);
    show(rough.signals, "This is a first estimate. The full answer follows in a moment.");
    call("GET /v1/signals").then(
      (full) => show(full.signals),
      () => show(rough.signals, "This is an estimate. Reload the page for the full answer."),
    );
  }

  const help = note(
    "A new pathlet here would serve requests that wait, have failed, or were refused in the last day. At a scarcity of 1, only new capacity can serve them.",
  );
  return { nodes: [help, list], refresh, isStill: true };
}
