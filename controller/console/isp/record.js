// How well ISPs have kept their word.

import { call } from "../lib/api.js";
import { html, link, note, update } from "../lib/dom.js";
import { duration, number } from "../lib/format.js";
import { table } from "../lib/table.js";

/** @returns {View} */
export function record() {
  const list = html("div");

  async function refresh() {
    const { records } = await call("GET /v1/compliance");
    update(
      list,
      table({
        name: "Record",
        rows: records.sort((a, b) => b.down_us - a.down_us),
        columns: {
          ISP: (it) => `AS${it.asn}`,
          Outages: (it) => number(it.outages),
          "Down for": (it) => duration(it.down_us),
          Slowdowns: (it) => number(it.slowdowns),
          "Slow for": (it) => duration(it.slow_us),
          "Reservations displaced": (it) => number(it.displaced),
        },
        ifEmpty: [
          "The record is clean. To keep it so, announce ",
          link("#maintenance", "maintenance"),
          " before planned work.",
        ],
      }),
    );
  }

  const help = note(
    "Anchors probe each pathlet in use. Faults of an anchor, a switch or a port do not count. ",
    link("#pathlets", "Pathlets"),
    " shows the present faults.",
  );
  return { nodes: [help, list], refresh };
}
