// The exchanges, and the state of their anchors.

import { forecast, outcome } from "../isp/impact.js";
import { parameter } from "../lib/address.js";
import { call, write } from "../lib/api.js";
import { action } from "../lib/dialog.js";
import { controls, html, link, note, toned, update } from "../lib/dom.js";
import { loadExchanges, rememberExchanges } from "../lib/exchanges.js";
import { FieldError, field, textField } from "../lib/fields.js";
import { filter } from "../lib/filters.js";
import { count, number } from "../lib/format.js";
import * as parse from "../lib/parse.js";
import { mayWrite } from "../lib/session.js";
import { pager, table } from "../lib/table.js";

const PAGE_SIZE = 50;

/** A coordinate never reaches a thousand, so its comma is a decimal one. @param {string} text */
function parseDegrees(text) {
  return parse.decimal(text.replace(",", "."));
}

/**
 * @param {Exchange} [present]
 * @returns {Question}
 */
function putExchange(present) {
  const id = textField("id", "Id", { example: "ams-ix", required: true });
  const name = textField("name", "Name", { value: present?.name });
  const latitude = field("latitude", "Latitude", parseDegrees, {
    value: present?.location?.latitude,
    hint: "In degrees. South is negative.",
  });
  const longitude = field("longitude", "Longitude", parseDegrees, {
    value: present?.location?.longitude,
    hint: "West is negative.",
  });
  return {
    title: present ? `Edit the exchange ${present.id}` : "Add an exchange",
    fields: [...(present ? [] : [id]), name, latitude, longitude],
    confirm: present ? "Save" : "Add",
    async run() {
      const hasPlace = latitude.text || longitude.text;
      const exchange = {
        id: present?.id ?? id.need(),
        name: name.text,
        location: hasPlace ? { latitude: latitude.need(), longitude: longitude.need() } : undefined,
      };
      if (!present && (await loadExchanges(0)).some((it) => it.id === exchange.id)) {
        throw new FieldError(
          id,
          "an exchange has this id already; use its Edit button to change it",
        );
      }
      await write("POST /v1/exchanges", { exchanges: [exchange] });
      return `The exchange ${exchange.id} is saved.`;
    },
  };
}

/**
 * @param {Exchange} exchange
 * @returns {Question}
 */
function removeExchange({ id }) {
  return {
    title: `Remove the exchange ${id}`,
    confirm: "Remove",
    async preview() {
      const { withdrawn, impact } = await call("DELETE /v1/exchanges/{id}", { id, dry_run: true });
      return [
        html("p", {}, `${count(withdrawn, "pathlet")} would be withdrawn.`),
        forecast(impact),
      ];
    },
    async run() {
      const { impact } = await write("DELETE /v1/exchanges/{id}", { id });
      return outcome(`The exchange ${id} is removed.`, impact);
    },
  };
}

/** @param {ExchangeEntry} entry */
function anchorState({ anchor_connected, fault }) {
  if (anchor_connected) return toned("connected", "good");
  if (!fault) return toned("not connected", "faint");
  return toned(fault === "down" ? "lost, and its switch is down" : "lost", "bad");
}

/** @returns {View} */
export function exchanges() {
  const search = filter(textField("search", "Search", { type: "search", example: "id or name" }));
  const list = html("div");

  async function refresh() {
    const { entries } = await call("GET /v1/exchanges");
    rememberExchanges(entries.map((it) => it.exchange));
    const words = search.text.toLowerCase();
    const found = entries
      .filter(({ exchange }) => `${exchange.id} ${exchange.name}`.toLowerCase().includes(words))
      .sort((a, b) => Number(b.fault !== "") - Number(a.fault !== ""));
    const first = Number(parameter("page")) || 0;
    const connected = entries.filter((it) => it.anchor_connected).length;
    const buttons = (/** @type {ExchangeEntry} */ { exchange }) => [
      action("Edit", () => putExchange(exchange), exchange.id),
      action("Remove", () => removeExchange(exchange), exchange.id),
    ];
    const ifEmpty = words
      ? ["No exchange matches. Try fewer letters."]
      : [
          "There are no exchanges. Add one, or ",
          link("#upload?holds=exchanges", "upload a file"),
          " of them.",
        ];
    update(
      list,
      note(
        `${number(connected)} of ${count(entries.length, "anchor")} are connected. Lost ones come first.`,
      ),
      table({
        name: "Exchanges",
        rows: found.slice(first, first + PAGE_SIZE),
        key: (it) => it.exchange.id,
        columns: {
          Exchange: (it) => it.exchange.id,
          Name: (it) => it.exchange.name,
          Place: ({ exchange: { location } }) =>
            location && `${number(location.latitude, 2)}, ${number(location.longitude, 2)}`,
          Anchor: anchorState,
          "Takes packets at": (it) => it.data_address,
          Actions: mayWrite() && buttons,
        },
        ifEmpty,
      }),
      pager(first + PAGE_SIZE < found.length ? first + PAGE_SIZE : undefined),
    );
  }

  return {
    nodes: [
      controls(
        search.node,
        action("Add an exchange", () => putExchange()),
      ),
      list,
    ],
    refresh,
  };
}
