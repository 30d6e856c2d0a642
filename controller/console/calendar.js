// Bookings with a window, and maintenance, on one line of time.

import { call, role } from "./api.js";
import { html, labelled, note, svg, table, update } from "./dom.js";
import { ends, rate, time } from "./format.js";
import { link } from "./reservations.js";

const HOUR_US = 3600e6;
/** @type {Record<string, string>} */
const SUBJECTS = { PathletId: "pathlet ", Asn: "AS", Ixp: "exchange " };

/** @typedef {{ what: Child, about: string, start: number | null, end: number | null, tone: string }} Entry */

/** @returns {Promise<{ entries: Entry[], has_more: boolean }>} */
async function load() {
  const { reservations, has_more } = await call("search", { windowed: true });
  const { maintenance } = role() === "client" ? { maintenance: [] } : await call("maintenance");
  const bookings = reservations.map((it) => ({
    what: link(it),
    about: `${ends(it.request)}, ${rate(it.request.bandwidth_kbps)}`,
    start: it.request.start_unix_us,
    end: it.request.end_unix_us,
    tone: "light",
  }));
  const outages = maintenance.map((it) => ({
    what: "maintenance",
    about: [
      ...Object.entries(it.subject).map(([kind, name]) => SUBJECTS[kind] + name),
      it.note,
    ].join(" "),
    start: it.start_unix_us,
    end: it.end_unix_us,
    tone: "warn",
  }));
  return {
    entries: [...bookings, ...outages].sort((a, b) => (a.start ?? 0) - (b.start ?? 0)),
    has_more,
  };
}

/** @returns {View} */
export function calendar() {
  const spans = Object.entries({ "a day": 24, "a week": 168, "a month": 744, "a year": 8784 });
  const hours = html(
    "select",
    { change: () => void refresh() },
    ...spans.map(([name, value]) => html("option", { value }, name)),
  );
  const list = html("div");

  async function refresh() {
    const [{ entries, has_more }, now, length] = [
      await load(),
      1000 * Date.now(),
      HOUR_US * Number(hours.value),
    ];
    const place = (/** @type {number} */ at) =>
      Math.round(1000 * Math.min(1, Math.max(0, (at - now) / length)));
    const rows = entries.map(({ what, about, start, end, tone }) => {
      const [left, right] = [place(start ?? now), place(end ?? Infinity)];
      const bar = svg("rect", { x: left, width: Math.max(3, right - left), height: 1 });
      const span = svg(
        "svg",
        {
          class: `span ${tone}`,
          viewBox: "0 0 1000 1",
          preserveAspectRatio: "none",
          "aria-hidden": "true",
        },
        bar,
      );
      return [what, about, time(start), time(end), span];
    });
    const header = [
      "What",
      "About",
      "Start",
      "End",
      `From now, for ${hours.selectedOptions[0].text}`,
    ];
    update(
      list,
      table(header, rows, "Nothing has a start or an end."),
      has_more ? note("These are the newest bookings.") : "",
    );
  }

  return { nodes: [html("div", { class: "controls" }, labelled("Show", hours)), list], refresh };
}
