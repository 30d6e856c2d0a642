// The network at a glance.

import { call, role } from "./api.js";
import { html, labelled, note, table, update } from "./dom.js";
import { number, rate } from "./format.js";
import { WorldMap, legend } from "./map.js";

const ROWS = 12;

/**
 * @param {HTMLDataListElement} list
 * @param {Survey} survey
 */
export function offerExchanges(list, survey) {
  update(list, ...survey.exchanges.map((it) => html("option", { value: it.id }, it.name)));
}

/** @returns {View} */
export function network() {
  const [names, details] = [html("datalist", { id: "exchanges" }), html("div")];
  const focus = html("input", {
    type: "search",
    list: "exchanges",
    placeholder: "all",
    input: () => void refresh(),
  });
  const map = new WorldMap((ixp) => {
    focus.value = ixp;
    refresh();
  });

  async function refresh() {
    const ixp = [...names.options].some((it) => it.value === focus.value) ? focus.value : "";
    const survey = await call("survey", { ixp });
    const { exchanges, bundles, all_bundles } = survey;
    const unplaced = exchanges.filter((it) => !it.location).length;
    const rows = bundles
      .slice(0, ROWS)
      .map((it) => [
        `${exchanges[it.a].id} – ${exchanges[it.b].id}`,
        number(it.pathlets),
        number(it.faulty),
        rate(it.offered_kbps),
        rate(it.booked_kbps),
        `${number((100 * it.booked_kbps) / it.offered_kbps)}%`,
      ]);
    const count = `${number(exchanges.length)} exchanges${unplaced > 0 ? `, ${unplaced} with no known place` : ""}.`;
    const shown = `${number(bundles.length)} of ${number(all_bundles)} bundles are drawn, the most booked first.`;
    const header = ["Between", "Pathlets", "Faulty", "Offered", "Booked now", "Use"];
    offerExchanges(names, survey);
    map.show(survey);
    if (role() === "client")
      update(details, note(`${count} Pathlets are shown to their ISPs and to operators.`));
    else update(details, legend(), note(`${count} ${shown}`), table(header, rows, "No pathlets."));
  }

  const controls = html(
    "div",
    { class: "controls" },
    labelled("Bundles of exchange", focus),
    names,
  );
  return { nodes: [controls, map.node, details], refresh };
}
