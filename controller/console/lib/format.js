// Quantities and states, in words. An absent value gives an empty text.

import { html, toned } from "./dom.js";
import { offsetText } from "./parse.js";

/** @type {Record<string, Tone>} */
const STATE_TONES = {
  active: "good",
  failed: "bad",
  pending: "warn",
  waiting: "warn",
  degraded: "warn",
  held: "warn",
};
const DAY_MS = 86400e3;
const TIME_UNITS = Object.entries({ days: 86400e6, h: 3600e6, min: 60e6, s: 1e6, ms: 1e3 });

/** @param {string} name as in the API */
export function state(name) {
  const word = name.replace("RESERVATION_STATE_", "").toLowerCase();
  return toned(word, STATE_TONES[word] ?? "faint");
}

/** @param {number | undefined} value */
export function number(value, decimals = 1) {
  return value?.toLocaleString("en", { maximumFractionDigits: decimals }) ?? "";
}

/**
 * @param {number} value
 * @param {string} singular
 */
export function count(value, singular, plural = `${singular}s`) {
  return `${number(value)} ${value === 1 ? singular : plural}`;
}

/** @param {number | undefined} kbps */
export function rate(kbps, decimals = 2) {
  if (kbps === undefined) return "";
  if (kbps === 0) return "0";
  const power = Math.min(3, Math.floor(Math.log10(Math.max(1, kbps)) / 3));
  return `${number(kbps / 1000 ** power, decimals)}\u00a0${"kMGT"[power]}bit/s`;
}

/** @param {number | undefined} micros */
export function delay(micros, decimals = 1) {
  return micros === undefined ? "" : `${number(micros / 1e3, decimals)}\u00a0ms`;
}

/** @param {number | undefined} micros */
export function duration(micros) {
  if (micros === undefined) return "";
  const [name, size] = TIME_UNITS.find(([, size]) => micros >= 2 * size) ?? ["ms", 1e3];
  return `${number(micros / size)}\u00a0${name}`;
}

/** Small amounts keep all their digits. @param {number | undefined} micros */
export function money(micros) {
  if (micros === undefined) return "";
  const maximumFractionDigits = Math.abs(micros) < 1e6 ? 6 : 2;
  return (micros / 1e6).toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits });
}

/** @param {number | undefined} share from 0 to 1 */
export function percent(share) {
  return share === undefined ? "" : `${number(100 * share, 2)}%`;
}

/**
 * In the browser's zone. A time that comes twice, because the clocks go back, has its offset.
 * @param {number | undefined} micros
 */
export function time(micros) {
  if (micros === undefined) return "";
  const millis = Math.floor(micros / 1e3);
  const offsetAt = (/** @type {number} */ instant) => -60e3 * new Date(instant).getTimezoneOffset();
  const offset = offsetAt(millis);
  const comesTwice = [millis - DAY_MS, millis + DAY_MS]
    .map(offsetAt)
    .some((other) => other !== offset && offsetAt(millis + offset - other) === other);
  const text = new Date(millis).toLocaleString("sv");
  return comesTwice ? `${text} ${offsetText(offset)}` : text;
}

/** A time for a table, where it stays on one line. @param {number | undefined} micros */
export function moment(micros) {
  return micros !== undefined && html("time", {}, time(micros));
}

/** @param {Handoff | undefined} it */
export function handoff(it) {
  return it ? [it.port, it.vlan].filter((part) => part !== undefined).join("/") : "";
}

/** A controller's text, with its times in the browser's zone. Quoted ones stay. @param {string} text */
export function withLocalTimes(text) {
  return text.replace(/(?<!")\b\d{4}-\d\d-\d\dT\d\d:\d\d:[\d.]+Z/g, (utc) =>
    Number.isNaN(Date.parse(utc)) ? utc : time(1000 * Date.parse(utc)),
  );
}

/**
 * Like "2 reservations would fail and 1 would move." What happens to none is left out.
 * @param {Record<string, number>} counts of reservations, by what happens to them
 */
export function fates(counts) {
  const parts = Object.entries(counts)
    .filter(([, total]) => total > 0)
    .map(
      ([fate, total], at) => `${at === 0 ? count(total, "reservation") : number(total)} ${fate}`,
    );
  return parts.length > 0 ? `${new Intl.ListFormat("en").format(parts)}.` : "";
}

/** A controller's message, as a sentence. @param {string} text */
export function sentence(text) {
  // A name, such as "client:acme", keeps its case.
  const capital = withLocalTimes(text).replace(
    /^[a-z]+ /,
    (word) => word[0].toUpperCase() + word.slice(1),
  );
  return /[.?]\)?$/.test(capital) ? capital : `${capital}.`;
}

/** Values to edit. `parse.js` reads each back exactly. */
export const editable = {
  /** @param {number | undefined} kbps */
  rate: (kbps) => rate(kbps, 9).replaceAll(",", "").replace("\u00a0", " "),
  /** @param {number | undefined} micros */
  delay: (micros) => (micros === undefined ? "" : `${micros / 1e3} ms`),
  /** @param {number | undefined} micros */
  money: (micros) => (micros === undefined ? "" : String(micros / 1e6)),
};
