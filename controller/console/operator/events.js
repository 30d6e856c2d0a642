// Who did what, and when.

import { reservationLink } from "../client/describe.js";
import { parameter } from "../lib/address.js";
import { call } from "../lib/api.js";
import { controls, html, update } from "../lib/dom.js";
import { textField } from "../lib/fields.js";
import { filter } from "../lib/filters.js";
import { moment, withLocalTimes } from "../lib/format.js";
import { pager, table } from "../lib/table.js";

/** @param {LoggedEvent} event */
function subjectOf({ action, subject }) {
  const id = action.endsWith("_path") && /^[0-9a-f-]{36}/.exec(subject)?.[0];
  const text = withLocalTimes(subject);
  return id ? [reservationLink(id), text.slice(id.length)] : text;
}

/** @returns {View} */
export function events() {
  const example = "identity, action or subject";
  const search = filter(textField("search", "Search", { type: "search", example, wide: true }));
  const list = html("div");

  async function refresh() {
    const asked = { text: search.text, before_number: parameter("page") || undefined };
    const { events, next_before_number } = await call("GET /v1/search/events", asked);
    const advice = next_before_number ? "The next page looks at older ones." : "Try fewer words.";
    update(
      list,
      table({
        name: "Events",
        rows: events,
        key: (it) => it.number,
        columns: {
          When: (it) => moment(it.unix_us),
          By: (it) => it.actor || "the controller",
          Action: (it) => it.action.replaceAll("_", " "),
          Subject: subjectOf,
        },
        ifEmpty: [
          asked.text
            ? `No event matches. ${advice}`
            : "Nothing has happened yet. Each change is listed here.",
        ],
      }),
      pager(next_before_number),
    );
  }

  return { nodes: [controls(search.node), list], refresh };
}
