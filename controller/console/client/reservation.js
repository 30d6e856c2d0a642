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
import { mayWrite, session } from "../lib/session.js";
import { table } from "../lib/table.js";
import { change, commit, release } from "./change.js";
import { charts } from "./charts.js";
import { bound, ends, kind, protection, reservationLink } from "./describe.js";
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
  const protocol = flow.protocol === undefined ? "" : `, protocol ${flow.protocol}`;
  return `${side(flow.src_prefix, flow.src_port)} → ${side(flow.dst_prefix, flow.dst_port)}${protocol}`;
}

/** @param {Reservation} it */
function summary(it) {
  const { request } = it;
  const twins = it.diverse_from_ids.flatMap((id) => [reservationLink(id), " "]);
  const steering = it.steering.map((way) => `AS${way.asn}: ${way.means || way.problem}`);
  return facts({
    State: state(it.state),
    Reason: withLocalTimes(it.reason),
    "Waiting for anchors": it.missing_anchors.join(", "),
    Service: `${kind(request)}, ${ends(request)}`,
    Protection: protection(request),
    Bandwidth: rate(request.bandwidth_kbps),
    "Latency bound": bound(request.max_latency_us),
    "Price a month": money(it.price_micros),
    Start: time(request.start_unix_us),
    End: time(it.ended_unix_us ?? request.end_unix_us),
    "Diverse from": twins.length > 0 && html("span", {}, ...twins),
    Packets: match(request.flow),
    MTU: number(request.mtu),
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
  const all = [
    it.state === "RESERVATION_STATE_HELD" && action("Commit", () => commit(it)),
    action("Change", () => change(it)),
    action("Release", () => release(it)),
    isCarrying && html("button", { click: () => probe(it.id) }, "Ping and trace"),
    mayHaveTwin && mayWrite() && link(twinAddress(it), "Book a diverse one"),
  ];
  // A button that has the focus must not turn into another when the state changes.
  all.forEach((node) => node && node.setAttribute("data-key", node.textContent ?? ""));
  return all;
}

/** @param {Leg} leg */
function job(leg) {
  if (leg.receiver) return `to ${leg.receiver}`;
  const direction = leg.direction === "DIRECTION_REVERSE" ? "back" : "forward";
  return leg.index > 0 ? `${direction}, backup ${leg.index}` : direction;
}

/** @param {Leg} leg */
function measured({ measured_latency_us, latency_us }) {
  if (measured_latency_us === undefined) return "";
  const isSlow = measured_latency_us > 1.1 * latency_us + 2000;
  return toned(delay(measured_latency_us), isSlow ? "warn" : "good");
}

/** @param {Leg[]} legs */
function legTable(legs) {
  const hasLabels = legs.some((leg) => leg.ingress_label !== undefined);
  return table({
    name: "Legs",
    rows: legs,
    columns: {
      Leg: job,
      Exchanges: (leg) => leg.ixps.join(" → "),
      Pathlets: (leg) => leg.pathlet_ids.join(", ") || "none needed",
      "Labels in, out": hasLabels && ((leg) => `${leg.ingress_label}, ${leg.egress_label}`),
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
  return table({
    name: "History",
    rows: history,
    key: (it) => it.number,
    columns: {
      When: (it) => moment(it.unix_us),
      What: (it) => it.action.replace("_path", ""),
      By: (it) => it.actor || "the controller",
      Details: (it) => withLocalTimes(it.subject.slice(id.length).trim()),
    },
    ifEmpty: ["Its history is no longer kept."],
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
      legTable(legs),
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
