// Quantities and states, in words.

import { toned } from "./dom.js";

/** By their numbers in the API. @type {[string, "good" | "warn" | "bad" | "faint"][]} */
const STATES = [
  ["unknown", "faint"],
  ["pending", "warn"],
  ["active", "good"],
  ["failed", "bad"],
  ["scheduled", "faint"],
  ["released", "faint"],
  ["expired", "faint"],
  ["waiting", "warn"],
  ["degraded", "warn"],
  ["held", "warn"],
];

/** @param {Reservation} reservation */
export function state(reservation) {
  return toned(...(STATES[reservation.state] ?? STATES[0]));
}

/** @param {number} value */
export function number(value, decimals = 1) {
  return value.toLocaleString("en", { maximumFractionDigits: decimals });
}

/** @param {number} kbps */
export function rate(kbps) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, kbps)) / 3));
  return `${number(kbps / 1000 ** power)}\u00a0${"kMGTP"[power]}bit/s`;
}

/** @param {number | null | undefined} micros */
export function delay(micros) {
  return typeof micros === "number" ? `${number(micros / 1e3)}\u00a0ms` : "";
}

/** @param {number | null} micros */
export function money(micros) {
  return micros === null ? "" : number(micros / 1e6, 2);
}

/** In the browser's zone. @param {number | null} micros */
export function time(micros) {
  return micros === null ? "" : new Date(micros / 1e3).toLocaleString("sv");
}

/** @param {PathRequest} request */
export function ends({ src, dst, receivers = [] }) {
  return `${src} → ${receivers.length > 0 ? receivers.map((it) => it.dst).join(", ") : dst}`;
}
