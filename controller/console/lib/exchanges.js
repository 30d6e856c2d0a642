// The list of exchanges, which maps draw and fields suggest.

import { call } from "./api.js";
import { element, html, update } from "./dom.js";
import { field } from "./fields.js";

const FRESH_MS = 15_000;

/** @type {Exchange[]} */
let known = [];
let loadedAt = -Infinity;

/** @param {Exchange[]} exchanges */
export function rememberExchanges(exchanges) {
  loadedAt = performance.now();
  if (JSON.stringify(exchanges) === JSON.stringify(known)) return;
  known = exchanges;
  update(element("#exchanges"), ...known.map((it) => html("option", { value: it.id }, it.name)));
}

export async function loadExchanges() {
  if (performance.now() > loadedAt + FRESH_MS) {
    const { entries } = await call("GET /v1/exchanges");
    rememberExchanges(entries.map((entry) => entry.exchange));
  }
  return known;
}

/** By its id, or else by its id or name in any case if only one has that. @param {string} text */
function findExchange(text) {
  const lower = text.toLowerCase();
  const alike = known.filter((it) => [it.id, it.name].some((name) => name.toLowerCase() === lower));
  return known.find((it) => it.id === text) ?? (alike.length === 1 ? alike[0] : undefined);
}

/** Other text stays as it is, for the controller to judge. @param {string} text */
export function exchangeId(text) {
  return findExchange(text)?.id ?? text;
}

/** @param {string} text */
export function knownExchangeId(text) {
  const exchange = findExchange(text);
  if (!exchange) throw new Error("no exchange has this id or name");
  return exchange.id;
}

/**
 * @param {string} name
 * @param {string} label
 * @param {import("./fields.js").Options} options
 */
export function exchangeField(name, label, options = {}) {
  return field(name, label, exchangeId, { list: "exchanges", ...options });
}
