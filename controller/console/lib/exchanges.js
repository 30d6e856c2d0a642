// The list of exchanges, which maps draw and fields suggest.

import { call } from "./api.js";
import { element, html, update } from "./dom.js";
import { field } from "./fields.js";

const FRESH_MS = 15_000;
const MAX_WORDS_OF_NAME = 32;

/** @type {Exchange[]} */
let known = [];
/** By their ids and names, in small letters. @type {Map<string, Set<string>>} */
let idsByName = new Map();
let loadedAt = -Infinity;

/** @param {string} name */
function folded(name) {
  return name.toLowerCase().replace(/\s+/g, " ");
}

/** @param {Exchange[]} exchanges */
export function rememberExchanges(exchanges) {
  loadedAt = performance.now();
  if (JSON.stringify(exchanges) === JSON.stringify(known)) return;
  known = exchanges;
  idsByName = new Map();
  for (const { id, name } of known) {
    for (const key of [id, name].filter(Boolean).map(folded)) {
      idsByName.set(key, (idsByName.get(key) ?? new Set()).add(id));
    }
  }
  update(element("#exchanges"), ...known.map((it) => html("option", { value: it.id }, it.name)));
}

/** @param {number} maxAgeMs of a list that was loaded before */
export async function loadExchanges(maxAgeMs = FRESH_MS) {
  if (performance.now() >= loadedAt + maxAgeMs) {
    const { entries } = await call("GET /v1/exchanges");
    rememberExchanges(entries.map((entry) => entry.exchange));
  }
  return known;
}

/** By its id, or else by its id or name in any case. @param {string} text */
function findId(text) {
  const ids = [...(idsByName.get(folded(text)) ?? [])];
  if (ids.includes(text)) return text;
  if (ids.length > 1) throw new Error(`"${text}" could be ${ids.join(" or ")}; write the id`);
  return ids.at(0);
}

/** Other text stays as it is, for the controller to judge. @param {string} text */
export function exchangeId(text) {
  return findId(text) ?? text;
}

/** @param {string} text */
export function knownExchangeId(text) {
  const id = findId(text);
  if (!id) throw new Error("no exchange has this id or name");
  return id;
}

/**
 * Reads a list. An id or a name may itself hold the spaces or commas that separate the items.
 * @param {string} text
 */
export function exchangeIds(text) {
  const words = [...text.matchAll(/[^\s,;|]+/g)];
  /** @type {(first: number, end: number) => string} */
  const phrase = (first, end) =>
    text.slice(words[first].index, words[end - 1].index + words[end - 1][0].length);
  /** @type {(first: number, end: number) => boolean} */
  const isName = (first, end) => idsByName.has(folded(phrase(first, end)));
  /** Whether these words are also several names in a row. @type {(first: number, end: number) => boolean} */
  const isList = (first, end) =>
    words
      .slice(first + 1, end)
      .map((_, at) => first + 1 + at)
      .some((cut) => isName(first, cut) && (isName(cut, end) || isList(cut, end)));

  const ids = [];
  for (let first = 0; first < words.length;) {
    let end = Math.min(words.length, first + MAX_WORDS_OF_NAME);
    while (end > first + 1 && !isName(first, end)) end -= 1;
    const name = phrase(first, end);
    if (findId(name) !== name && isList(first, end)) {
      throw new Error(
        `"${name}" may be one exchange or several; write ids, with semicolons between them`,
      );
    }
    ids.push(exchangeId(name));
    first = end;
  }
  return ids;
}

/**
 * @param {string} name
 * @param {string} label
 * @param {import("./fields.js").Options} options
 */
export function exchangeField(name, label, options = {}) {
  return field(name, label, exchangeId, { list: "exchanges", ...options });
}
