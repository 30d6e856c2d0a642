// The list of reservations.

import { call } from "../lib/api.js";
import { controls, html, link, note, update } from "../lib/dom.js";
import { checkbox, textField } from "../lib/fields.js";
import { filter } from "../lib/filters.js";
import { delay, money, rate, state } from "../lib/format.js";
import { isOperator } from "../lib/session.js";
import { table } from "../lib/table.js";
import { boundRange, ends, reservationLink, slowest } from "./describe.js";

/** @returns {View} */
export function reservations() {
  const example = "name, state, exchange or pathlet";
  const text = filter(textField("search", "Search", { type: "search", example, wide: true }));
  const withEnded = filter(checkbox("ended", "Also ended ones"));
  const list = html("div");

  async function refresh() {
    const asked = { text: text.text, with_ended: withEnded.read() };
    const { reservations, has_more } = await call("GET /v1/search", asked);
    const ifEmpty = asked.text
      ? ["No reservation matches. Try fewer words, or include the ended ones."]
      : ["There are no reservations. ", link("#book", "Book a service"), " to get one."];
    update(
      list,
      table({
        name: "Reservations",
        rows: reservations,
        key: (it) => it.id,
        columns: {
          Reservation: (it) => reservationLink(it.id, it.request.name),
          State: (it) => state(it.state),
          "From and to": (it) => ends(it.request),
          Bandwidth: (it) => rate(it.request.bandwidth_kbps),
          "Latency bound": (it) => boundRange(it.request),
          Advertised: (it) => delay(slowest(it.legs, "latency_us")),
          Measured: (it) => delay(slowest(it.legs, "measured_latency_us")),
          "Price a month": (it) => money(it.price_micros),
          Owner: isOperator() && ((it) => it.owner),
        },
        ifEmpty,
      }),
      has_more && note(`These are the newest ${reservations.length}. Search for others.`),
    );
  }

  return { nodes: [controls(text.node, withEnded.node), list], refresh };
}
