// Reads values as people type them, and as the command line does. What could mean two things is an error.

const DAY_MS = 86400e3;
const YEAR_US = 365 * 86400e6;
const MAX_DURATION_US = 10 * 366 * 86400e6;
const MAX_MONEY_MICROS = 1e15;
const MAX_OFFSET_HOURS = 14;
/** @type {Record<string, number>} */
const KBPS = { "": 1e-3, k: 1, m: 1e3, g: 1e6, t: 1e9 };
/** @type {[RegExp, number][]} */
const MICROS = [
  [/^(us|µs|μs|usecs?|micros|microseconds?)$/, 1],
  [/^(ms|msecs?|millis|milliseconds?)$/, 1e3],
  [/^(s|secs?|seconds?)$/, 1e6],
  [/^(m|mins?|minutes?)$/, 60e6],
  [/^(h|hrs?|hours?)$/, 3600e6],
  [/^(d|days?)$/, 86400e6],
  [/^(w|wks?|weeks?)$/, 7 * 86400e6],
  [/^(y|yrs?|years?)$/, YEAR_US],
];
export const PROTOCOLS = new Map(
  Object.entries({ icmp: 1, tcp: 6, udp: 17, gre: 47, esp: 50, icmpv6: 58, sctp: 132 }),
);
const MONTH_UNIT = /^(mos?|months?)$/i;
const MONTHS =
  "january february march april may june july august september october november december".split(
    " ",
  );
/** @type {Record<string, number>} */
const DAYS_AFTER_TODAY = { yesterday: -1, today: 0, tomorrow: 1 };
/** Each has the year first or the month in letters, so none has a second reading. */
const DAY_FORMS = [
  /^(?<word>yesterday|today|tomorrow)(?= |$)/i,
  /^(?<year>\d{4})([-/])(?<month>\d\d?)\2(?<day>\d\d?)(?:t(?=\d)|(?= |$))/i,
  /^(?<day>\d\d?) (?<month>[a-z]+) (?<year>\d{4})(?= |$)/i,
  /^(?<month>[a-z]+) (?<day>\d\d?) (?<year>\d{4})(?= |$)/i,
];
const CLOCK = /^(\d\d?)(?::(\d\d)(?::(\d\d)(?:\.(\d{1,9}))?)?)?(?: ?([ap])m)?(?=[ z+-]|$)/i;
const ZONE_ADVICE = "write a name like Europe/Berlin, UTC, or an offset like +01:00";

/**
 * @param {string} text
 * @param {string} expected
 */
function misfit(text, expected) {
  return new Error(`"${text}" is not ${expected}`);
}

/** With a decimal point or comma, and perhaps with grouped thousands. @param {string} text */
export function decimal(text) {
  if (/^-?[1-9]\d{0,2},\d{3}$/.test(text)) {
    const readings = `${text.replace(",", "")} or ${text.replace(",", ".")}`;
    throw new Error(`"${text}" could mean two things; write ${readings}`);
  }
  if (/^-?(\d+([.,]\d+)?|\.\d+)(e[+-]?\d+)?$/i.test(text)) return Number(text.replace(",", "."));
  if (/^-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?$/.test(text)) return Number(text.replaceAll(",", ""));
  if (/^-?[1-9]\d{0,2}((\.\d{3})+|(\s\d{3})+)(,\d+)?$/.test(text)) {
    return Number(text.replace(/[.\s]/g, "").replace(",", "."));
  }
  if (/^-?[1-9]\d{0,2}(\s\d{3})+\.\d+$/.test(text)) return Number(text.replace(/\s/g, ""));
  throw misfit(text, "a number");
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
  if (exact > Number.MAX_SAFE_INTEGER) throw new Error("it is too large");
  if (!Number.isInteger(exact)) throw new Error(`it is finer than ${unit}`);
  return exact;
}

/** @param {string} text */
export function whole(text) {
  if (!/^(\d{1,15}|\d{1,3}([, ]\d{3}){1,4})$/.test(text)) throw misfit(text, "a whole number");
  return Number(text.replace(/[, ]/g, ""));
}

/**
 * Refuses zero. In many fields the API would take it for "none" or for a default.
 * @param {(text: string) => number} parse
 * @returns {(text: string) => number}
 */
export function aboveZero(parse) {
  return (text) => {
    const value = parse(text);
    if (value === 0) throw new Error("it must be above zero");
    return value;
  };
}

/** In kbit/s, and above zero. */
export const rate = aboveZero((text) => {
  const parts = /^([\d.,]+(?:e\d+)?)\s*(?=[a-z])([kmgt]?)(bit\/s|bits?|bps|b\/s)?$/i.exec(text);
  // A capital B among small letters means bytes.
  if (!parts || /(Bps|B\/s)$/.test(text)) {
    throw misfit(text, "a bandwidth in bits with a unit, like 100M or 2.5 Gbit/s");
  }
  return scaled(parts[1], KBPS[parts[2].toLowerCase()], "1 kbit/s");
});

/** @param {string} unit */
function microsIn(unit) {
  return MICROS.find(([names]) => names.test(unit.toLowerCase()))?.[1];
}

/** A latency or a longer time, in microseconds. It may be zero. @param {string} text */
export function span(text) {
  const problem = misfit(text, "a time with a unit, like 80ms, 1h30m or 30 days");
  const parts = [...text.matchAll(/([\d.][\d.,]*)\s*(\p{L}+)(?:,?\s*(?=[\d.])|$)/guy)];
  if (parts.length === 0 || parts.map(([all]) => all).join("") !== text) throw problem;
  let total = 0;
  let lastFactor = Infinity;
  for (const [, number, unit] of parts) {
    if (MONTH_UNIT.test(unit)) throw new Error("months differ in length; give days");
    if (unit === "M" || (unit === "m" && lastFactor === YEAR_US)) {
      throw new Error(`${unit} could be minutes or months; write min, or a number of days`);
    }
    const factor = microsIn(unit);
    // The units must get smaller, so "1m 2d" is not taken for a minute and two days.
    if (!factor || factor >= lastFactor) throw problem;
    total += scaled(number, factor, "1 µs");
    lastFactor = factor;
  }
  if (total > MAX_DURATION_US) throw new Error(`"${text}" is over ten years`);
  return total;
}

/** The same, above zero. */
export const duration = aboveZero(span);

/**
 * A time zone. It gives how far its clocks are ahead of UTC at an instant. Both are in milliseconds.
 * @typedef {(instant: number) => number} Zone
 */

/** @param {string | undefined} timeZone absent: the browser's @returns {Zone} */
function zoneOfPlace(timeZone) {
  const format = new Intl.DateTimeFormat("en", { timeZone, timeZoneName: "longOffset" });
  return (instant) => {
    const offset = /GMT([+-])(\d\d):(\d\d)/.exec(format.format(instant));
    if (!offset) return 0;
    return (offset[1] === "-" ? -60e3 : 60e3) * (60 * Number(offset[2]) + Number(offset[3]));
  };
}

/** Reads "UTC", "+01:00", "UTC+1" or "Europe/Berlin". @param {string} name @returns {Zone} */
function zoneNamed(name) {
  if (/^(utc|gmt|z)$/i.test(name)) return () => 0;
  const offset = /^(?:utc|gmt)?([+-])(\d\d?(?=:|$)|\d\d):?([0-5]\d)?$/i.exec(name);
  if (offset && Number(offset[2]) <= MAX_OFFSET_HOURS) {
    const minutes = 60 * Number(offset[2]) + Number(offset[3] ?? 0);
    return () => (offset[1] === "-" ? -60e3 : 60e3) * minutes;
  }
  if (/^[a-z]{2,4}$/i.test(name)) {
    throw new Error(`the zone "${name}" can have several meanings; ${ZONE_ADVICE}`);
  }
  const unknown = new Error(`unknown zone "${name}"; ${ZONE_ADVICE}`);
  if (!name.includes("/")) throw unknown;
  try {
    return zoneOfPlace(name);
  } catch {
    throw unknown;
  }
}

/** Like "+01:00". @param {number} millis ahead of UTC */
export function offsetText(millis) {
  return (millis < 0 ? "-" : "+") + new Date(Math.abs(millis)).toISOString().slice(11, 16);
}

/**
 * The one instant at which a zone's clocks show a time.
 * @param {number} shown milliseconds since 1970 on those clocks
 * @param {Zone} zone
 */
function instantIn(shown, zone) {
  const nearby = new Set([zone(shown - DAY_MS), zone(shown + DAY_MS)]);
  const offsets = [...nearby].filter((offset) => zone(shown - offset) === offset);
  if (offsets.length === 1) return shown - offsets[0];
  const text = new Date(shown).toISOString().slice(0, 16).replace("T", " ");
  if (offsets.length === 0)
    throw new Error(`there is no ${text}, because the clocks go forward then`);
  const [first, second] = offsets.map((offset) => `"${text} ${offsetText(offset)}"`);
  throw new Error(
    `${text} comes twice, because the clocks go back then; write ${first} for the first or ${second} for the second`,
  );
}

/**
 * The start of a day, in milliseconds since 1970 on the zone's clocks.
 * @param {Record<string, string>} written the groups of one of DAY_FORMS
 * @param {Zone} zone
 */
function midnight({ word, year, month, day }, zone) {
  if (word) {
    const today = Math.floor((Date.now() + zone(Date.now())) / DAY_MS);
    return (today + DAYS_AFTER_TODAY[word.toLowerCase()]) * DAY_MS;
  }
  const isNamed = (/** @type {string} */ it) => [it, it.slice(0, 3)].includes(month.toLowerCase());
  const monthIndex = /^\d/.test(month) ? Number(month) - 1 : MONTHS.findIndex(isNamed);
  const date = new Date(0);
  date.setUTCFullYear(Number(year), monthIndex, Number(day));
  // A browser would take 30 February for a day in March.
  if (date.getUTCMonth() !== monthIndex) {
    throw new Error(`the calendar has no day "${year}-${month}-${day}"`);
  }
  return date.getTime();
}

/**
 * In microseconds since midnight. Undefined if there is no such time of day.
 * @param {string[]} written a match of CLOCK
 */
function timeOfDay([, hour, minute, second = "0", fraction = "", half]) {
  let hours = Number(hour);
  if (half ? hours < 1 || hours > 12 : hours > 23 || !minute) return undefined;
  if (Number(minute) > 59 || Number(second) > 59) return undefined;
  if (half) hours = (hours % 12) + (half.toLowerCase() === "p" ? 12 : 0);
  const seconds = 3600 * hours + 60 * Number(minute ?? 0) + Number(second);
  return 1e6 * seconds + Number(fraction.padEnd(6, "0").slice(0, 6));
}

/** @param {string} text */
function notATime(text) {
  const date = /^(\d{1,2}[-/.]\d+[-/.]\d+|\d{4}\.\d+\.\d+)/.exec(text)?.[0];
  if (date) {
    const advice = "write the year, the month and the day, like 2030-01-31";
    return new Error(`countries read "${date}" in different orders; ${advice}`);
  }
  const clock = CLOCK.exec(text);
  if (clock && timeOfDay(clock) !== undefined) {
    return new Error(`"${clock[0]}" has no day; put a date, today or tomorrow before it`);
  }
  return misfit(text, "a time like 2030-01-31 02:00, tomorrow 02:00 UTC or in 2h");
}

/** A day, and perhaps a time of day and a zone. @param {string} text */
function calendarTime(text) {
  const words = text.split(/[\s,[\]]+/).filter((word) => word && word !== "at");
  const spaced = words.join(" ");
  const day = DAY_FORMS.map((form) => form.exec(spaced)).find(Boolean);
  if (!day?.groups) throw notATime(text);
  const rest = spaced.slice(day[0].length).trim();
  const clock = CLOCK.exec(rest);
  const micros = clock ? timeOfDay(clock) : 0;
  const zoneName = rest.slice(clock?.[0].length).trim();
  if (micros === undefined || /^\d| /.test(zoneName)) throw notATime(text);
  const zone = zoneName ? zoneNamed(zoneName) : zoneOfPlace(undefined);
  const shown = midnight(day.groups, zone) + Math.floor(micros / 1000);
  const instant = 1000 * instantIn(shown, zone) + (micros % 1000);
  if (instant < 0) throw new Error(`"${text}" is before 1970`);
  if (!Number.isSafeInteger(instant)) throw new Error(`"${text}" is too far ahead`);
  return instant;
}

/**
 * In microseconds since 1970. With no zone, it is in the browser's.
 * @param {string} text
 */
export function time(text) {
  const now = 1000 * Date.now();
  if (text.toLowerCase() === "now") return now;
  const ahead = /^(?:\+|now\s*\+|in\s)\s*(.+)$/i.exec(text);
  if (ahead) return now + duration(ahead[1]);
  const past = /^(.*\S)\s+ago$/i.exec(text);
  return past ? now - duration(past[1]) : calendarTime(text);
}

/**
 * A time, or a duration that counts from a start.
 * @param {string} text
 * @param {() => number | undefined} start is asked only for a duration. Absent: now
 */
export function end(text, start) {
  const unit = /^[\d.,]+\s*(\p{L}+)/u.exec(text)?.[1] ?? "";
  const isDuration = (microsIn(unit) || MONTH_UNIT.test(unit)) && !/\sago$/i.test(text);
  return isDuration ? duration(text) + (start() ?? 1000 * Date.now()) : time(text);
}

/** In millionths. @param {string} text */
export function money(text) {
  const micros = scaled(text, 1e6, "a millionth");
  if (micros > MAX_MONEY_MICROS) throw new Error("the amount is over 1,000,000,000");
  return micros;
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
  if (!/^((client|operator):\S+|isp:(AS|as)?\d+)$/.test(text))
    throw misfit(text, "like client:acme or isp:64512");
  return text;
}

/** @param {string} text */
export function protocol(text) {
  if (/^\d{1,3}$/.test(text)) return Number(text);
  const number = PROTOCOLS.get(text.toLowerCase());
  if (!number) throw misfit(text, "tcp, udp, sctp, icmp, icmpv6, gre, esp or a protocol's number");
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
  if (Number(parts[1]) === 0) throw new Error("the numbers of ports start at 1");
  return { port: Number(parts[1]), vlan: parts[2] ? Number(parts[2]) : undefined };
}

/**
 * Reads items with commas, semicolons, bars or spaces between them.
 * @template Item
 * @param {(text: string) => Item} parseItem
 * @returns {(text: string) => Item[]}
 */
export function listOf(parseItem) {
  return (text) => {
    const grouped = /(?<=^|[\s;|])(as)?[1-9]\d{0,2}(,\d{3})+(?=,?($|[\s;|]))/i.exec(text)?.[0];
    if (grouped) {
      throw new Error(
        `"${grouped}" may be one number or a list; leave the comma out, or put a space after it`,
      );
    }
    return (text.match(/[^\s,;|]+/g) ?? []).map((item) => parseItem(item));
  };
}

/** The space in "AS 64512" separates no items. @param {string} text */
export function asns(text) {
  return listOf(asn)(text.replace(/\b(AS)\s+(?=\d)/gi, "$1"));
}
