// Bookings with a window, and maintenance, on one line of time.

import { ends, reservationLink } from "../client/describe.js";
import { subject } from "../isp/maintenance.js";
import { call } from "../lib/api.js";
import { controls, html, link, note, svg, update } from "../lib/dom.js";
import { choice } from "../lib/fields.js";
import { filter } from "../lib/filters.js";
import { moment, rate } from "../lib/format.js";
import { role } from "../lib/session.js";
import { table } from "../lib/table.js";

const DAY_US = 86400e6;
/** @type {Record<string, number>} */
const DAYS = { day: 1, week: 7, month: 31, year: 366 };

/** @typedef {{ key: string, what: Child, about: string, start?: number, end?: number, style: string }} Entry */

async function load() {
  const [found, windows] = await Promise.all([
    call("GET /v1/search", { windowed: true }),
    role() === "client" ? null : call("GET /v1/maintenance", { page_size: 200 }),
  ]);
  /** @type {Entry[]} */
  const bookings = found.reservations.map(({ id, request }) => ({
    key: id,
    what: reservationLink(id, request.name),
    about: `${ends(request)}, ${rate(request.bandwidth_kbps)}`,
    start: request.start_unix_us,
    end: request.end_unix_us,
    style: "light",
  }));
  /** @type {Entry[]} */
  const outages = (windows?.maintenance ?? []).map((it) => ({
    key: String(it.id),
    what: link("#maintenance", "maintenance"),
    about: `${subject(it)} ${it.note}`,
    start: it.start_unix_us,
    end: it.end_unix_us,
    style: "warn",
  }));
  return {
    entries: [...bookings, ...outages].sort((a, b) => (a.start ?? 0) - (b.start ?? 0)),
    hasMore: found.has_more || Boolean(windows?.next_page_token),
  };
}

/**
 * @param {Entry} entry
 * @param {number} length of the whole line, which starts now
 */
function bar({ start, end, style }, length) {
  const now = 1000 * Date.now();
  const place = (/** @type {number} */ at) =>
    Math.round(1000 * Math.min(1, Math.max(0, (at - now) / length)));
  const left = place(start ?? now);
  const width = Math.max(5, place(end ?? Infinity) - left);
  const frame = { viewBox: "0 0 1000 1", preserveAspectRatio: "none", "aria-hidden": "true" };
  return svg(
    "svg",
    { class: `span ${style}`, ...frame },
    svg("rect", { x: left, width, height: 1 }),
  );
}

/** @returns {View} */
export function calendar() {
  const spans = { week: "a week", day: "a day", month: "a month", year: "a year" };
  const span = filter(choice("span", "Show", spans));
  const list = html("div");

  async function refresh() {
    const { entries, hasMore } = await load();
    update(
      list,
      table({
        name: "Calendar",
        rows: entries,
        key: (it) => it.key,
        columns: {
          What: (it) => it.what,
          About: (it) => it.about,
          Start: (it) => moment(it.start),
          End: (it) => moment(it.end),
          [`The next ${span.text}`]: (it) => bar(it, DAY_US * DAYS[span.text]),
        },
        ifEmpty: [
          "Nothing has a start or an end. You can give both when you ",
          link("#book", "book a service"),
          ".",
        ],
      }),
      hasMore && note("Up to 200 bookings and 200 windows of maintenance are shown."),
    );
  }

  return { nodes: [controls(span.node), list], refresh };
}
