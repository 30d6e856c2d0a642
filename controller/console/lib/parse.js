// Reads values as people type them. What could mean two things is an error.

/** @type {Record<string, number>} */
const KBPS = { k: 1, m: 1e3, g: 1e6, t: 1e9 };
/** @type {[RegExp, number][]} */
const MICROS = [
  [/^(us|µs|μs|microseconds?)$/, 1],
  [/^(ms|milliseconds?)$/, 1e3],
  [/^(s|secs?|seconds?)$/, 1e6],
  [/^(m|mins?|minutes?)$/, 60e6],
  [/^(h|hrs?|hours?)$/, 3600e6],
  [/^(d|days?)$/, 86400e6],
  [/^(w|weeks?)$/, 7 * 86400e6],
  [/^(y|years?)$/, 365 * 86400e6],
];
const DATE_AND_TIME =
  /^(?:(\d{4})-(\d\d?)-(\d\d?)|(today|tomorrow))(?:[t\s]+(\d\d?):(\d\d)(?::(\d\d))?)?\s*(z|utc|[+-]\d\d:?\d\d)?$/;

/**
 * @param {string} text
 * @param {string} expected
 */
function misfit(text, expected) {
  return new Error(`"${text}" is not ${expected}`);
}

/** With a decimal point or comma. @param {string} text */
export function decimal(text) {
  if (/^-?[1-9]\d{0,2},\d{3}$/.test(text)) {
    throw new Error(`"${text}" could mean two things; write it without the comma`);
  }
  if (!/^-?(\d+([.,]\d+)?|\.\d+)$/.test(text)) throw misfit(text, "a number");
  return Number(text.replace(",", "."));
}

/**
 * A quantity in a smaller unit, of which it must be a whole number.
 * @param {string} text
 * @param {number} factor
 * @param {string} unit
 */
function scaled(text, factor, unit) {
  const exact = Number((decimal(text) * factor).toPrecision(15));
  if (exact < 0) throw new Error("it must not be negative");
  if (!Number.isInteger(exact)) throw new Error(`it is finer than ${unit}`);
  if (!Number.isSafeInteger(exact)) throw new Error("it is too large");
  return exact;
}

/** @param {string} text */
export function whole(text) {
  if (!/^(\d{1,15}|\d{1,3}([, ]\d{3}){1,4})$/.test(text)) throw misfit(text, "a whole number");
  return Number(text.replace(/[, ]/g, ""));
}

/** In kbit/s. @param {string} text */
export function rate(text) {
  const parts = /^([\d.,]+)\s*([kmgt])(bit\/s|bits?|bps|b\/s)?$/i.exec(text);
  // A capital B among small letters means bytes.
  if (!parts || /(Bps|B\/s)$/.test(text)) {
    throw misfit(text, "a bandwidth in bits with a unit, like 100M or 2.5 Gbit/s");
  }
  return scaled(parts[1], KBPS[parts[2].toLowerCase()], "1 kbit/s");
}

/** A latency or a longer time, in microseconds. @param {string} text */
export function duration(text) {
  const problem = misfit(text, "a time with a unit, like 80ms, 2h or 30 days");
  const parts = [...text.toLowerCase().matchAll(/([\d.,]+)\s*(\p{L}+)\s*/guy)];
  if (parts.map(([all]) => all).join("") !== text.toLowerCase()) throw problem;
  let total = 0;
  for (const [, number, unit] of parts) {
    const factor = MICROS.find(([names]) => names.test(unit))?.[1];
    if (!factor) throw problem;
    total += scaled(number, factor, "1 µs");
  }
  return total;
}

/**
 * In microseconds since 1970. With no zone, it is in the browser's.
 * @param {string} text
 */
export function time(text) {
  const lower = text.toLowerCase();
  if (lower === "now") return 1000 * Date.now();
  if (lower.startsWith("in ")) return 1000 * Date.now() + duration(text.slice(3).trim());
  const parts = DATE_AND_TIME.exec(lower);
  if (!parts) throw misfit(text, "a time like 2030-01-31 02:00, tomorrow 02:00 UTC or in 2h");

  const [, year, month, day, word, hour = "0", minute = "0", second = "0", zone] = parts;
  const two = (/** @type {string} */ digits) => digits.padStart(2, "0");
  const named = new Date();
  named.setDate(named.getDate() + (word === "tomorrow" ? 1 : 0));
  const date = word ? named.toLocaleDateString("sv") : `${year}-${two(month)}-${two(day)}`;
  const written = `${date}T${two(hour)}:${two(minute)}:${two(second)}`;
  const offset = zone?.replace(/z|utc/, "Z").replace(/(\d\d):?(\d\d)/, "$1:$2") ?? "";
  const millis = Date.parse(written + offset);
  // A browser would take 30 February for a day in March, and likewise an hour that the clocks skip.
  const readBack = zone
    ? new Date(`${written}Z`).toLocaleString("sv", { timeZone: "UTC" })
    : new Date(millis).toLocaleString("sv");
  if (Number.isNaN(millis) || readBack !== written.replace("T", " ")) {
    throw new Error(`there is no such time as "${text}"`);
  }
  return 1000 * millis;
}

/**
 * A time, or a duration that counts from a start.
 * @param {string} text
 * @param {number | undefined} start absent: now
 */
export function end(text, start) {
  const isDuration = /^[\d.,]+\s*\p{L}/u.test(text);
  return isDuration ? (start ?? 1000 * Date.now()) + duration(text) : time(text);
}

/** In millionths. @param {string} text */
export function money(text) {
  return scaled(text, 1e6, "a millionth");
}

/** In millionths. @param {string} text */
export function percent(text) {
  return scaled(text.replace(/\s*%$/, ""), 1e4, "0.0001%");
}

/** @param {string} text */
export function asn(text) {
  const digits = /^(?:AS\s*)?(\d{1,10})$/i.exec(text)?.[1];
  if (!digits || Number(digits) >= 2 ** 32) throw misfit(text, "an AS number, like AS64512");
  return Number(digits);
}

/** @param {string} text */
export function identity(text) {
  if (!/^((client|operator):\S+|isp:\d+)$/.test(text))
    throw misfit(text, "like client:acme or isp:64512");
  return text;
}

/** @param {string} text */
export function protocol(text) {
  const names = new Map(Object.entries({ icmp: 1, tcp: 6, udp: 17, icmpv6: 58, sctp: 132 }));
  if (/^\d{1,3}$/.test(text)) return Number(text);
  const number = names.get(text.toLowerCase());
  if (!number) throw misfit(text, "tcp, udp, sctp, icmp, icmpv6 or a protocol's number");
  return number;
}

/** @param {string} text */
export function dscp(text) {
  const lower = text.toLowerCase();
  if (lower === "ef") return 46;
  if (/^cs[0-7]$/.test(lower)) return 8 * Number(lower[2]);
  if (/^af[1-4][1-3]$/.test(lower)) return 8 * Number(lower[2]) + 2 * Number(lower[3]);
  if (/^\d\d?$/.test(lower)) return Number(lower);
  throw misfit(text, "a DSCP from 0 to 63, or a name like ef, af41 or cs5");
}

/**
 * @param {string} text
 * @returns {Handoff}
 */
export function handoff(text) {
  const parts = /^(\d{1,9})(?:\/(\d{1,4}))?$/.exec(text);
  if (!parts) throw misfit(text, "a port, or a port and a VLAN like 7/100");
  return { port: Number(parts[1]), vlan: parts[2] ? Number(parts[2]) : undefined };
}

/**
 * Reads items with commas, semicolons or spaces between them.
 * @template Item
 * @param {(text: string) => Item} parseItem
 * @returns {(text: string) => Item[]}
 */
export function listOf(parseItem) {
  return (text) => (text.match(/[^\s,;]+/g) ?? []).map((item) => parseItem(item));
}
