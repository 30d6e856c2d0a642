// Sends probes along a reservation, and shows what became of them.

import { call } from "../lib/api.js";
import { openDialog } from "../lib/dialog.js";
import { html, toned, update } from "../lib/dom.js";
import { Form, submitButton } from "../lib/form.js";
import { delay, percent, sentence } from "../lib/format.js";
import { table } from "../lib/table.js";
import { legName } from "./describe.js";

const PINGS_AT_ONCE = 4;

/**
 * @param {string} id
 * @param {Fields} way a receiver or a direction
 */
async function ping(id, way) {
  const { sent, latencies_us } = await call("POST /v1/paths/{id}/ping", { id, ...way });
  const median = latencies_us.toSorted((a, b) => a - b)[latencies_us.length >> 1];
  const took = median === undefined ? "" : ` The median took ${delay(median)}.`;
  return `${latencies_us.length} of ${sent} probes arrived.${took}`;
}

/** Pings each receiver of a tree, or each direction of a path. @param {Reservation} reservation */
async function pingAll({ id, request }) {
  const directions = [
    { name: "forward", way: {} },
    { name: "back", way: { direction: "DIRECTION_REVERSE" } },
  ];
  const receivers = request.receivers.map(({ dst }) => ({
    name: `to ${dst}`,
    way: { receiver: dst },
  }));
  if (receivers.length === 0 && !request.bidirectional) return html("p", {}, await ping(id, {}));
  const ways = receivers.length > 0 ? receivers : directions;
  const rows = [];
  for (let first = 0; first < ways.length; first += PINGS_AT_ONCE) {
    const pings = ways.slice(first, first + PINGS_AT_ONCE).map(async ({ name, way }) => ({
      name,
      // A receiver that is lost must not hide the results of the others.
      result: await ping(id, way).catch((error) => toned(sentence(error.message), "bad")),
    }));
    rows.push(...(await Promise.all(pings)));
  }
  return table({
    name: "Pings",
    rows,
    columns: { Way: (it) => it.name, Result: (it) => it.result },
  });
}

/** @param {Reservation} reservation */
async function probeOnce(reservation) {
  const { id, legs, request } = reservation;
  const pings = await pingAll(reservation);
  const { hops } = await call("POST /v1/paths/{id}/trace", { id });
  const legOf = (/** @type {Hop} */ hop) => legName({ ...hop, index: hop.leg_index }, request);
  return [
    pings,
    table({
      name: "Hops",
      rows: hops,
      columns: {
        Leg: (legs.length > 1 || request.receivers.length > 0) && legOf,
        Pathlet: (it) => it.pathlet.id,
        Advertised: (it) => delay(it.pathlet.latency_us),
        Measured: (it) => delay(it.measured_latency_us),
        Loss: (it) => percent(it.measured_loss),
        "From here to the end": (it) => delay(it.to_egress_us) || "lost",
      },
    }),
  ];
}

/** @param {Reservation} reservation */
export function probe(reservation) {
  openDialog("Ping and trace", (close) => {
    const result = html("div", { role: "status", class: "preview" });
    const run = async () => update(result, ...(await probeOnce(reservation)));
    const form = new Form([], run);
    form.run(run);
    const back = html("button", { type: "button", click: close }, "Back");
    return form.layout(result, form.buttons(submitButton("Probe again"), back));
  });
}
