// An ISP's pathlets, and how much of each is sold.

import { parameter } from "../lib/address.js";
import { call } from "../lib/api.js";
import { action } from "../lib/dialog.js";
import { controls, html, link, toned, update } from "../lib/dom.js";
import { knownExchangeId, loadExchanges } from "../lib/exchanges.js";
import { field } from "../lib/fields.js";
import { filter, filterValue } from "../lib/filters.js";
import { delay, rate } from "../lib/format.js";
import { isOperator, mayWrite } from "../lib/session.js";
import { pager, share, table } from "../lib/table.js";
import { ispField } from "./asn.js";
import { advertisePathlet, editPathlet, withdrawPathlet } from "./pathlet-changes.js";
import { price } from "./tariff.js";

const PAGE_SIZE = 50;

/** @param {PathletEntry} entry */
function condition({ fault, slow_latency_us, mismatch, handoff_problem }) {
  if (fault === "slow") return toned(`slow: ${delay(slow_latency_us)}`, "warn");
  const problem = handoff_problem || mismatch || fault;
  return problem ? toned(problem, "bad") : toned("no fault", "good");
}

/** @param {PathletEntry} entry */
function buttons({ pathlet }) {
  return [
    action("Edit", () => editPathlet(pathlet), pathlet.id),
    action("Withdraw", () => withdrawPathlet(pathlet), pathlet.id),
  ];
}

/** @returns {View} */
export function pathlets() {
  const options = { type: "search", list: "exchanges", example: "any" };
  const from = filter(field("from_ixp", "From", knownExchangeId, options));
  const to = filter(field("to_ixp", "To", knownExchangeId, options));
  const isp = filter(ispField({ type: "search", example: "any" }));
  const list = html("div");

  async function refresh() {
    await loadExchanges();
    const filters = { from_ixp: filterValue(from), to_ixp: filterValue(to), asn: filterValue(isp) };
    const asked = { ...filters, page_size: PAGE_SIZE, page_token: parameter("page") };
    const { entries, next_page_token } = await call("GET /v1/pathlets", asked);
    const ifEmpty = Object.values(filters).some(Boolean)
      ? ["No pathlet matches. Clear a filter to see more."]
      : [
          "There are no pathlets. Advertise one, or ",
          link("#upload", "upload a file"),
          " of them.",
        ];
    update(
      list,
      table({
        name: "Pathlets",
        rows: entries,
        key: (it) => it.pathlet.id,
        columns: {
          Pathlet: (it) => it.pathlet.id,
          ISP: isOperator() && ((it) => `AS${it.pathlet.asn}`),
          "From and to": ({ pathlet }) => `${pathlet.from_ixp} → ${pathlet.to_ixp}`,
          Bandwidth: (it) => rate(it.pathlet.bandwidth_kbps),
          Booked: (it) => share(it.booked_kbps, it.capacity_kbps ?? it.pathlet.bandwidth_kbps),
          Latency: (it) => delay(it.pathlet.latency_us, 3),
          "Price per Mbit/s": (it) => price(it.pathlet.tariff),
          Fault: condition,
          Actions: mayWrite() && buttons,
        },
        ifEmpty,
      }),
      pager(next_page_token),
    );
  }

  const advertise = action("Advertise a pathlet", () => advertisePathlet());
  return { nodes: [controls(from.node, to.node, isp.node, advertise), list], refresh };
}
