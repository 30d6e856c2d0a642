// The network at a glance.

import { address } from "../lib/address.js";
import { call } from "../lib/api.js";
import { controls, html, link, note, update } from "../lib/dom.js";
import { knownExchangeId, loadExchanges, rememberExchanges } from "../lib/exchanges.js";
import { field } from "../lib/fields.js";
import { enter, filter, filterValue } from "../lib/filters.js";
import { count, number, rate } from "../lib/format.js";
import { WorldMap, legend } from "../lib/map.js";
import { isOperator, role } from "../lib/session.js";
import { empty, share, table } from "../lib/table.js";

const ROWS = 12;

/** @param {Survey} survey */
function bundleTable({ exchanges, bundles }) {
  const between = (/** @type {Bundle} */ { a, b }) => {
    const ends = { from_ixp: exchanges[a].id, to_ixp: exchanges[b].id };
    return link(address("pathlets", ends), `${ends.from_ixp} – ${ends.to_ixp}`);
  };
  return table({
    name: "Busiest pairs of exchanges",
    rows: bundles.slice(0, ROWS),
    key: (it) => `${it.a} ${it.b}`,
    columns: {
      Between: between,
      Pathlets: (it) => number(it.pathlets),
      Faulty: (it) => number(it.faulty),
      Offered: (it) => rate(it.offered_kbps),
      "Booked now": (it) => rate(it.booked_kbps),
      Use: (it) => share(it.booked_kbps, it.offered_kbps),
    },
    ifEmpty: ["There are no pathlets here. ", link("#upload", "Upload some"), "."],
  });
}

/** @param {Survey} survey */
function details(survey) {
  const { exchanges, bundles, all_bundles } = survey;
  if (exchanges.length === 0) {
    const advice = isOperator() ? link("#exchanges", "Add the first.") : "The operator adds them.";
    return [empty("There are no exchanges yet. ", advice)];
  }
  const unplaced = exchanges.filter((it) => !it.location).length;
  const total = `${count(exchanges.length, "exchange")}${unplaced > 0 ? `, ${unplaced} with no known place` : ""}.`;
  if (role() === "client") {
    return [note(`${total} Choose one on the map, or `, link("#book", "book a service"), ".")];
  }
  const drawn = `${number(bundles.length)} of ${count(all_bundles, "pair")} with pathlets are drawn, the most booked first.`;
  return [legend(), note(`${total} ${drawn}`), bundleTable(survey)];
}

/** @returns {View} */
export function network() {
  const options = { type: "search", list: "exchanges", example: "all" };
  const focus = filter(field("ixp", "Pathlets of exchange", knownExchangeId, options));
  const below = html("div");
  const isClient = role() === "client";
  const map = new WorldMap((ixp) => {
    if (isClient) location.hash = address("book", { src: ixp });
    else enter(focus, ixp);
  });

  async function refresh() {
    if (focus.text) await loadExchanges();
    const survey = await call("GET /v1/network", { ixp: filterValue(focus) });
    rememberExchanges(survey.exchanges);
    map.show(survey.exchanges, { bundles: survey.bundles });
    update(below, ...details(survey));
  }

  return { nodes: [...(isClient ? [] : [controls(focus.node)]), map.node, below], refresh };
}
