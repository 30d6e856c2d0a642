// For operators: the controllers and anchors, and the rounds of reconfiguration.

import { call } from "./api.js";
import { html, note, table, toned, update } from "./dom.js";
import { delay, number, time } from "./format.js";

const MOST_ANCHORS = 50;

/**
 * @param {(health: Health) => Child[]} render
 * @returns {View}
 */
function page(render) {
  const body = html("div");
  return { nodes: [body], refresh: async () => update(body, ...render(await call("health"))) };
}

/** @param {Health} health */
function controllers({ leader, lags }) {
  const rows = leader.members.map(({ id, address, voter }) => {
    const lag = lags[id] ?? 0;
    const leading = leader.leader ? "leader" : "leader, with no majority";
    const duty = id === leader.id ? leading : voter ? "follower" : "learner";
    return [
      String(id),
      address,
      duty,
      toned(lag > 0 ? `${number(lag)} entries behind` : "up to date", lag > 0 ? "warn" : "good"),
    ];
  });
  return [
    html("h1", {}, "Controllers"),
    table(["Node", "Address", "Duty", "Log"], rows),
    note(`Term ${leader.term}, entry ${number(leader.applied_index)}.`),
  ];
}

/** @param {Health} health */
function anchors({ anchors }) {
  const worry = (/** @type {Health["anchors"][0]} */ it) =>
    it.connected ? 1 : it.ever_connected ? 0 : 2;
  const states = () => [
    toned("away", "bad"),
    toned("connected", "good"),
    toned("never connected", "faint"),
  ];
  const rows = anchors
    .toSorted((a, b) => worry(a) - worry(b))
    .slice(0, MOST_ANCHORS)
    .map((it) => [it.ixp, states()[worry(it)], number(it.unconfirmed)]);
  const count = `${anchors.filter((it) => it.connected).length} of ${anchors.length} are connected. Those that are away come first.`;
  return [
    html("h1", {}, "Anchors"),
    table(["Exchange", "State", "Unconfirmed changes"], rows),
    note(count),
  ];
}

export function health() {
  return page((health) => {
    const faults = health.faults.map((it) => [
      it.pathlet_id,
      toned(it.slow_latency_us === null ? "down" : `slowed to ${delay(it.slow_latency_us)}`, "bad"),
    ]);
    const left = html(
      "div",
      {},
      ...controllers(health),
      html("h2", {}, "Faulty pathlets"),
      table(["Pathlet", "Fault"], faults),
    );
    return [html("div", { class: "columns" }, left, html("div", {}, ...anchors(health)))];
  });
}

export function rounds() {
  return page(({ rounds }) => {
    const rows = rounds.map((it) => [
      time(it.unix_us),
      delay(it.took_us),
      number(it.planned),
      number(it.moved),
      number(it.restored),
      number(it.admitted),
      number(it.saved_micros / 1e6),
      number(it.above_bound_micros / 1e6),
      it.out_of_time ? "out of time" : "complete",
    ]);
    return [
      html("h1", {}, "Reconfiguration rounds"),
      table(
        [
          "Started",
          "Took",
          "Steps planned",
          "Legs moved",
          "Restored",
          "Admitted",
          "Payout saved",
          "Above its bound",
          "Search",
        ],
        rows,
        "This leader has run no round yet.",
      ),
      note(
        "A round restores failed reservations, admits waiting ones, lowers the payout and frees capacity. None runs while nothing changes.",
      ),
    ];
  });
}
