// A reservation in a few words.

import { link } from "../lib/dom.js";
import { delay } from "../lib/format.js";

/** @type {Record<string, string>} */
export const PROTECTIONS = {
  "": "None",
  KIND_STANDBY: "Standby leg",
  KIND_DUPLICATE: "Duplicate packets",
  KIND_FEC: "Error correction (FEC)",
};

/**
 * @param {string} id
 * @param {string} [name]
 */
export function reservationLink(id, name) {
  return link(`#reservation/${id}`, name || id.slice(0, 8));
}

/** @param {PathRequest} request */
export function ends({ src, dst, receivers, from_port, to_port, bidirectional }) {
  if (from_port) return `${from_port} ⇄ ${to_port}`;
  if (receivers.length === 0) return `${src} ${bidirectional ? "⇄" : "→"} ${dst}`;
  const named = receivers.slice(0, 3).map((it) => it.dst);
  const more = receivers.length - named.length;
  return `${src} → ${named.join(", ")}${more > 0 ? ` and ${more} more` : ""}`;
}

/** @param {PathRequest} request */
export function kind({ from_port, receivers, bidirectional }) {
  if (from_port) return "Ethernet circuit";
  if (receivers.length > 0) return "Multicast tree";
  return bidirectional ? "Two-way path" : "One-way path";
}

/** @param {PathRequest} request */
export function protection({ protection }) {
  if (!protection) return "";
  const { kind, data_legs, parity_legs, disjoint_isps, disjoint_ixps } = protection;
  const parts = [
    kind === "KIND_FEC" ? `FEC ${data_legs}+${parity_legs}` : PROTECTIONS[kind],
    disjoint_isps && "no shared ISP",
    disjoint_ixps && "no shared exchange",
  ];
  return parts.filter(Boolean).join(", ");
}

/** @param {number} micros 0 for no bound */
export function bound(micros) {
  return micros > 0 ? delay(micros, 3) : "none";
}

/**
 * The bound of each receiver of a tree, or the one bound of a path. 0 stands for none.
 * @param {PathRequest} request
 */
export function latencyBounds({ max_latency_us, receivers }) {
  if (receivers.length === 0) return [max_latency_us];
  return receivers.map((it) => it.max_latency_us ?? max_latency_us);
}

/** A range, if the receivers of a tree differ. @param {PathRequest} request */
export function boundRange(request) {
  const all = latencyBounds(request).map((micros) => micros || Infinity);
  const [low, high] = [Math.min(...all), Math.max(...all)].map((it) => (it < Infinity ? it : 0));
  if (low === high) return bound(low);
  return high > 0 ? `${bound(low)} to ${bound(high)}` : `${bound(low)}, or none`;
}

/**
 * What a leg is for.
 * @param {Pick<Leg, "receiver" | "direction" | "index">} leg
 * @param {PathRequest} request
 */
export function legName({ receiver, direction, index }, { protection }) {
  if (receiver) return `to ${receiver}`;
  const way = direction === "DIRECTION_REVERSE" ? "back" : "forward";
  if (protection?.kind === "KIND_FEC") {
    return `${way}, part ${index + 1} of ${protection.data_legs + protection.parity_legs}`;
  }
  if (protection?.kind === "KIND_DUPLICATE") return `${way}, copy ${index + 1}`;
  return index > 0 ? `${way}, backup` : way;
}

/**
 * The most that any leg has of a figure.
 * @param {Leg[]} legs
 * @param {"latency_us" | "measured_latency_us"} figure
 */
export function slowest(legs, figure) {
  const values = legs.flatMap((leg) => leg[figure] ?? []);
  return values.length > 0 ? Math.max(...values) : undefined;
}

/** @param {Refusal} refusal */
export function refused({ reason }) {
  return new Error(`Refused: ${reason}`);
}
