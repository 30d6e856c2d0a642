// The list of reservations, and one of them in full.

import { call, newKey } from "./api.js";
import { attempt, html, labelled, note, table, toned, update } from "./dom.js";
import { delay, ends, money, number, rate, state, time } from "./format.js";
import { WorldMap } from "./map.js";

const REVERSE = 2;

/** @param {Reservation} reservation */
export function link({ id }) {
  return html("a", { href: `#reservation/${id}` }, id.slice(0, 8));
}

/** @param {Leg | undefined} leg */
function measured(leg) {
  if (typeof leg?.measured_latency_us !== "number") return "";
  return toned(
    delay(leg.measured_latency_us),
    leg.measured_latency_us > 1.1 * leg.latency_us + 2000 ? "warn" : "good",
  );
}

/** @returns {View} */
export function reservations() {
  const list = html("div");
  const text = html("input", {
    type: "search",
    size: 44,
    placeholder: "id, owner, state, endpoint, pathlet",
    input: () => void refresh(),
  });
  const ended = html("input", { type: "checkbox", change: () => void refresh() });

  async function refresh() {
    const asked = { text: text.value, with_ended: ended.checked };
    const { reservations, has_more } = await call("search", asked);
    if (asked.text !== text.value) return;
    const rows = reservations.map((it) => [
      link(it),
      state(it),
      ends(it.request),
      rate(it.request.bandwidth_kbps),
      delay(it.request.max_latency_us),
      delay(it.legs[0]?.latency_us),
      measured(it.legs[0]),
      money(it.price_micros),
      it.owner,
    ]);
    const header = [
      "Id",
      "State",
      "From and to",
      "Bandwidth",
      "Bound",
      "Promised",
      "Measured",
      "Price a month",
      "Owner",
    ];
    update(
      list,
      table(header, rows, "No reservation matches."),
      has_more ? note("These are the newest. Search for others.") : "",
    );
  }

  return {
    nodes: [
      html(
        "div",
        { class: "controls" },
        labelled("Search", text),
        labelled("Also ended ones", ended),
      ),
      list,
    ],
    refresh,
  };
}

/** @param {Reservation["counters"]} counted */
function traffic(counted) {
  return (
    counted &&
    `${number(counted.packets)} packets, ${number(counted.policed_packets)} more over the rate`
  );
}

/** @param {Reservation} it */
function facts(it) {
  /** @type {Record<string, Child | null>} */
  const all = {
    Id: it.id,
    State: state(it),
    Reason: it.reason,
    "Waiting for": it.missing_anchors.join(", "),
    Owner: it.owner,
    Guarantee: `${rate(it.request.bandwidth_kbps)} within ${delay(it.request.max_latency_us)}`,
    "Price a month": money(it.price_micros),
    Start: time(it.request.start_unix_us),
    End: time(it.ended_unix_us ?? it.request.end_unix_us),
    Traffic: traffic(it.counters),
    "Traffic back": traffic(it.reverse_counters),
  };
  const given = Object.entries(all).flatMap(([name, value]) =>
    value ? [html("dt", {}, name), html("dd", {}, value)] : [],
  );
  return html("dl", {}, ...given);
}

/** @param {Leg} leg */
function legRow(leg) {
  const job = leg.receiver
    ? `to ${leg.receiver}`
    : `${leg.direction === REVERSE ? "back" : "forward"}${leg.index > 0 ? `, backup ${leg.index}` : ""}`;
  const loss = leg.measured_loss === null ? "" : `${number(100 * leg.measured_loss)}%`;
  return [
    job,
    leg.ixps.join(" → "),
    leg.pathlet_ids.join(", "),
    delay(leg.latency_us),
    measured(leg),
    loss,
  ];
}

/**
 * @param {string} id
 * @returns {View}
 */
export function reservation(id) {
  const [title, summary, actions, tables] = [
    html("h1"),
    html("div"),
    html("div", { class: "controls" }),
    html("div"),
  ];
  const [map, said] = [new WorldMap(), html("p", { role: "status" })];
  let framed = "";

  /**
   * @param {string} text
   * @param {"commit" | "release"} name
   */
  function action(text, name) {
    const click = attempt(said, async () => {
      if (name === "release" && !confirm("Release this path? Its traffic stops.")) return;
      await call(name, { id, idempotency_key: newKey() });
      await refresh();
    });
    return html("button", { click }, text);
  }

  async function refresh() {
    const [{ reservation, history }, survey] = await Promise.all([
      call("inspect", { id }),
      call("survey"),
    ]);
    const events = history.map((it) => [
      time(it.unix_us),
      it.action.replace("_path", ""),
      it.actor || "the controller",
      it.subject.slice(id.length),
    ]);
    const [isOpen, isHeld] = [
      reservation.ended_unix_us === null,
      state(reservation).textContent === "held",
    ];
    update(title, ends(reservation.request));
    update(summary, facts(reservation));
    update(
      actions,
      isHeld ? action("Commit", "commit") : "",
      isOpen ? action("Release", "release") : "",
    );
    update(
      tables,
      html("h2", {}, "Legs"),
      table(
        ["Job", "Exchanges", "Pathlets", "Promised", "Measured", "Loss"],
        reservation.legs.map(legRow),
        "It has no path.",
      ),
      html("h2", {}, "History"),
      table(["When", "What", "By", "Pathlets"], events, "Nothing is remembered."),
    );
    map.show(survey, reservation.legs);
    const stops = reservation.legs.flatMap((leg) => leg.ixps).join();
    if (stops !== framed) map.frame();
    framed = stops;
  }

  return {
    nodes: [
      title,
      html("div", { class: "columns" }, map.node, html("div", {}, summary, actions, said)),
      tables,
    ],
    refresh,
  };
}
