// One reservation in full.

import { address } from "../lib/address.js";
import { call } from "../lib/api.js";
import { action } from "../lib/dialog.js";
import { controls, facts, html, link, toned, update } from "../lib/dom.js";
import { loadExchanges } from "../lib/exchanges.js";
import { choice } from "../lib/fields.js";
import { filter } from "../lib/filters.js";
import {
  count,
  delay,
  editable,
  moment,
  money,
  number,
  percent,
  rate,
  state,
  time,
  withLocalTimes,
} from "../lib/format.js";
import { WorldMap } from "../lib/map.js";
import { PROTOCOLS } from "../lib/parse.js";
import { mayWrite, session } from "../lib/session.js";
import { table } from "../lib/table.js";
import { change, commit, release } from "./change.js";
import { charts } from "./charts.js";
import {
  bound,
  boundRange,
  ends,
  kind,
  latencyBounds,
  legName,
  protection,
  reservationLink,
} from "./describe.js";
import { probe } from "./probe.js";

/** @param {Counters | undefined} counted */
function traffic(counted) {
  if (!counted) return "";
  return `${count(counted.packets, "packet")}, and ${number(counted.policed_packets)} over the rate`;
}

/** @param {FlowMatch | undefined} flow */
function match(flow) {
  if (!flow) return "";
  const side = (/** @type {string} */ prefix, /** @type {number | undefined} */ port) =>
    `${prefix || "any"}${port === undefined ? "" : ` port ${port}`}`;
  const name = [...PROTOCOLS].find(([, number]) => number === flow.protocol)?.[0];
  const protocol = flow.protocol === undefined ? "" : `, ${name ?? `protocol ${flow.protocol}`}`;
  return `${side(flow.src_prefix, flow.src_port)} → ${side(flow.dst_prefix, flow.dst_port)}${protocol}`;
}

/** Each with its latency bound. @param {PathRequest} request */
function receivers(request) {
  const bounds = latencyBounds(request);
  const withBound = (/** @type {Receiver} */ { dst }, /** @type {number} */ at) =>
    bounds[at] > 0 ? `${dst} within ${bound(bounds[at])}` : dst;
  return request.receivers.map(withBound).join(", ");
}

/** @param {PathRequest} request */
function routeConditions({ avoid_asns, avoid_ixps, max_hops, pinned }) {
  const avoided = [...avoid_asns.map((asn) => `AS${asn}`), ...avoid_ixps];
  const parts = [
    avoided.length > 0 && `avoids ${avoided.join(", ")}`,
    max_hops !== undefined && `at most ${count(max_hops, "pathlet")}`,
    pinned && "moved only for a repair",
  ];
  return parts.filter(Boolean).join("; ");
}

/**
 * When it expires, if it is still in this state by then.
 * @param {Reservation} it
 * @param {"HELD" | "WAITING"} state
 * @param {number | undefined} limit_us
 */
function deadline(it, state, limit_us) {
  if (it.state !== `RESERVATION_STATE_${state}` || limit_us === undefined) return "";
  return time(it.created_unix_us + limit_us);
}

/** @param {Reservation} it */
function summary(it) {
  const { request } = it;
  const twins = it.diverse_from_ids.flatMap((id) => [reservationLink(id), " "]);
  const steering = it.steering.map((way) => `AS${way.asn}: ${way.means || way.problem}`);
  return facts({
    State: state(it.state),
    "Held until": deadline(it, "HELD", request.hold_us),
    "Waits until": deadline(it, "WAITING", request.max_wait_us),
    Reason: withLocalTimes(it.reason),
    "Waiting for anchors": it.missing_anchors.join(", "),
    Service: `${kind(request)}, ${ends(request)}`,
    Protection: protection(request),
    Bandwidth: rate(request.bandwidth_kbps),
    "Latency bound": boundRange(request),
    Receivers: receivers(request),
    "Price a month": money(it.price_micros),
    Budget: money(request.budget_micros),
    "Worth of 1 ms": money(request.gamma_micros_per_ms),
    Start: time(request.start_unix_us),
    End: time(it.ended_unix_us ?? request.end_unix_us),
    "Diverse from": twins.length > 0 && html("span", {}, ...twins),
    Route: routeConditions(request),
    Packets: match(request.flow),
    MTU: request.mtu?.toString(),
    Burst: delay(request.burst_us, 3),
    Sender: request.sender,
    "Sender of the way back": request.reverse_sender,
    Steering: steering.join("; "),
    Sent: traffic(it.counters),
    "Sent back": traffic(it.reverse_counters),
    Customer: request.customer,
    Owner: it.owner,
    Id: it.id,
  });
}

/** A form for a second reservation that shares no pathlet with this one. @param {Reservation} it */
function twinAddress({ id, request }) {
  return address("book", {
    kind: request.from_port ? "circuit" : request.bidirectional ? "two-way" : "",
    src: request.src,
    dst: request.dst,
    bandwidth_kbps: editable.rate(request.bandwidth_kbps),
    max_latency_us: editable.delay(request.max_latency_us || undefined),
    diverse_from: id,
  });
}

/** @param {Reservation} it */
function buttons(it) {
  if (it.ended_unix_us !== undefined) return [];
  const isCarrying = /_(ACTIVE|DEGRADED)$/.test(it.state);
  const mayHaveTwin = it.owner === session()?.identity && it.request.receivers.length === 0;
  const awaitsConsent = it.state.endsWith("_WAITING") && /waiting for the consent/.test(it.reason);
  const all = [
    it.state === "RESERVATION_STATE_HELD" && action("Commit", () => commit(it)),
    !awaitsConsent && action("Change", () => change(it)),
    action("Release", () => release(it)),
    isCarrying && html("button", { click: () => probe(it) }, "Ping and trace"),
    mayHaveTwin && mayWrite() && link(twinAddress(it), "Book a diverse one"),
  ];
  // A button that has the focus must not turn into another when the state changes.
  all.forEach((node) => node && node.setAttribute("data-key", node.textContent ?? ""));
  return all;
}

/** @param {Leg} leg */
function measured({ measured_latency_us, latency_us }) {
  if (measured_latency_us === undefined) return "";
  const isSlow = measured_latency_us > 1.1 * latency_us + 2000;
  return toned(delay(measured_latency_us), isSlow ? "warn" : "good");
}

/** @param {Reservation} reservation */
function legTable({ legs, request }) {
  const bounds = latencyBounds(request);
  const boundOf = (/** @type {Leg} */ leg) =>
    bound(bounds[request.receivers.findIndex((it) => it.dst === leg.receiver)]);
  const hasLabels = legs.some((leg) => leg.ingress_label !== undefined);
  return table({
    name: "Legs",
    rows: legs,
    columns: {
      Leg: (leg) => legName(leg, request),
      Exchanges: (leg) => leg.ixps.join(" → "),
      Pathlets: (leg) => leg.pathlet_ids.join(", ") || "none needed",
      "Labels in, out": hasLabels && ((leg) => `${leg.ingress_label}, ${leg.egress_label}`),
      Bound: request.receivers.length > 0 && boundOf,
      Advertised: (leg) => delay(leg.latency_us),
      Measured: measured,
      Loss: (leg) => percent(leg.measured_loss),
    },
    ifEmpty: ["It has no path now."],
  });
}

/**
 * @param {LoggedEvent[]} history
 * @param {string} id
 */
function historyTable(history, id) {
  /** An event of a pair or a batch also tells of other reservations. @param {LoggedEvent} event */
  const details = ({ subject }) => {
    const own = subject.split(/, (?=[0-9a-f]{8}-[0-9a-f]{4}-)/).find((it) => it.startsWith(id));
    return own?.slice(id.length).trim() ?? subject;
  };
  return table({
    name: "History",
    rows: history,
    key: (it) => it.number,
    columns: {
      When: (it) => moment(it.unix_us),
      What: (it) => it.action.replace("_path", "").replaceAll("_", " "),
      By: (it) => it.actor || "the controller",
      Details: (it) => withLocalTimes(details(it)),
    },
    ifEmpty: ["The log has no events for it."],
  });
}

/**
 * @param {string} id or a name
 * @returns {View}
 */
export function reservation(id) {
  const heading = html("h1", {}, "Reservation");
  const about = html("div", { class: "card" });
  const measurements = html("div");
  const tables = html("div");
  const map = new WorldMap();
  const span = filter(choice("span", "Show", { hour: "the last hour", day: "the last day" }));
  const body = html(
    "div",
    { hidden: true },
    html("div", { class: "columns" }, about, map.node),
    html("h2", {}, "Measurements"),
    controls(span.node),
    measurements,
    tables,
  );
  let framedStops = "";

  async function refresh() {
    const [{ reservation, history }, recorded, exchanges] = await Promise.all([
      call("GET /v1/paths/{id}/history", { id }),
      call("GET /v1/paths/{id}/samples", { id, whole_day: span.text === "day" }),
      loadExchanges(),
    ]);
    const { legs, request } = reservation;
    body.hidden = false;
    update(heading, request.name || ends(request));
    update(about, summary(reservation), controls(...buttons(reservation)));
    update(measurements, ...charts(reservation, recorded));
    update(
      tables,
      html("h2", {}, "Legs"),
      legTable(reservation),
      html("h2", {}, "History"),
      historyTable(history, reservation.id),
    );
    map.show(exchanges, { legs });
    const stops = legs.flatMap((leg) => leg.ixps).join();
    if (stops !== framedStops) map.frame();
    framedStops = stops;
  }

  return { heading, nodes: [body], refresh };
}
