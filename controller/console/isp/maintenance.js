// Windows of maintenance. Each is previewed before it is announced.

import { reservationLink } from "../client/describe.js";
import { parameter } from "../lib/address.js";
import { call, write } from "../lib/api.js";
import { action } from "../lib/dialog.js";
import { controls, html, toned, update } from "../lib/dom.js";
import { exchangeField, loadExchanges } from "../lib/exchanges.js";
import { choice, textField, timeField } from "../lib/fields.js";
import { fates, moment, time } from "../lib/format.js";
import { isOperator, mayWrite } from "../lib/session.js";
import { pager, table } from "../lib/table.js";
import { chosenAsn, ispField } from "./asn.js";

const PAGE_SIZE = 100;
const NAMED_RESERVATIONS = 20;

/** @param {Maintenance} window */
export function subject({ pathlet_id, asn, ixp }) {
  if (pathlet_id) return `pathlet ${pathlet_id}`;
  return asn ? `all of AS${asn}` : `exchange ${ixp}`;
}

/** @param {Announced} answer */
function effects({ movable, stuck, stuck_ids }) {
  if (movable + stuck === 0) return [html("p", {}, "No reservation would be affected.")];
  const text = fates({
    "would have no path during the window": stuck,
    "would move at once, with no loss": movable,
  });
  const links = stuck_ids.slice(0, NAMED_RESERVATIONS).flatMap((id) => [reservationLink(id), " "]);
  return [html("p", {}, toned(text, stuck > 0 ? "bad" : "warn")), html("p", {}, ...links)];
}

/** @param {Maintenance} [present] */
function windowFields(present) {
  const start = timeField("start_unix_us", "Start", {
    value: time(present?.start_unix_us),
    example: "tomorrow 02:00",
    hint: present ? "" : "Empty: now.",
  });
  const end = timeField("end_unix_us", "End", {
    from: () => start.read(),
    value: time(present?.end_unix_us),
    example: "2030-01-31 04:00 or 2h",
    hint: "A time, or a duration from the start.",
    required: true,
  });
  return { start, end, note: textField("note", "Note", { value: present?.note }) };
}

/** @returns {Question} */
function announce() {
  const scope = choice("subject", "What is out of service", {
    pathlet_id: "One pathlet",
    asn: isOperator() ? "All of an ISP" : "All my pathlets and access",
    ...(isOperator() && { ixp: "An exchange" }),
  });
  const pathlet = textField("pathlet_id", "Pathlet", { required: true, hint: "Its id." });
  const isp = ispField({ required: true });
  const ixp = exchangeField("ixp", "Exchange", { required: true });
  const { start, end, note } = windowFields();
  const fields = [scope, pathlet, isp, ixp, start, end, note];

  function arrange() {
    pathlet.node.hidden = scope.text !== "pathlet_id";
    isp.node.hidden = scope.text !== "asn" || !isOperator();
    ixp.node.hidden = scope.text !== "ixp";
  }

  function maintenance() {
    const target = scope.text === "ixp" ? ixp : pathlet;
    return {
      [scope.text]: scope.text === "asn" ? chosenAsn(isp) : target.need(),
      start_unix_us: start.read(),
      end_unix_us: end.need(),
      note: note.read(),
    };
  }

  scope.input.addEventListener("input", arrange);
  arrange();
  return {
    title: "Announce maintenance",
    fields,
    previewFirst: "Preview",
    confirm: "Announce",
    preview: async () =>
      effects(await call("POST /v1/maintenance", { maintenance: maintenance(), dry_run: true })),
    async run() {
      const typed = JSON.stringify(fields.map((it) => it.text));
      await write("POST /v1/maintenance", { maintenance: maintenance() }, typed);
      return "The maintenance is announced.";
    },
  };
}

/**
 * @param {Maintenance} window
 * @returns {Question}
 */
function change(window) {
  const { start, end, note } = windowFields(window);
  const changes = () => ({
    id: window.id,
    start_unix_us: start.change(),
    end_unix_us: end.change(),
    note: note.change(""),
  });
  return {
    title: `Change the maintenance of ${subject(window)}`,
    fields: [start, end, note],
    previewFirst: "Preview",
    confirm: "Change",
    preview: async () =>
      effects(await call("PATCH /v1/maintenance/{id}", { ...changes(), dry_run: true })),
    async run() {
      await write("PATCH /v1/maintenance/{id}", changes());
      return "The maintenance is changed.";
    },
  };
}

/**
 * @param {Maintenance} window
 * @returns {Question}
 */
function callOff(window) {
  return {
    title: `Call off the maintenance of ${subject(window)}`,
    text: "If it has begun, it ends now.",
    confirm: "Call off",
    async run() {
      await write("DELETE /v1/maintenance/{id}", { id: window.id });
      return "The maintenance is called off.";
    },
  };
}

/** @returns {View} */
export function maintenance() {
  const list = html("div");

  async function refresh() {
    const asked = { page_size: PAGE_SIZE, page_token: parameter("page") };
    const [page] = await Promise.all([
      call("GET /v1/maintenance", asked),
      isOperator() && loadExchanges(),
    ]);
    const buttons = (/** @type {Maintenance} */ it) => [
      action("Change", () => change(it), subject(it)),
      action("Call off", () => callOff(it), subject(it)),
    ];
    update(
      list,
      table({
        name: "Maintenance",
        rows: page.maintenance,
        key: (it) => it.id,
        columns: {
          "Out of service": subject,
          Start: (it) => moment(it.start_unix_us),
          End: (it) => moment(it.end_unix_us),
          Note: (it) => it.note,
          "Announced by": isOperator() && ((it) => it.announcer),
          Actions: mayWrite() && buttons,
        },
        ifEmpty: [
          "No maintenance is planned. Announce it ahead, and reservations move away with no loss.",
        ],
      }),
      pager(page.next_page_token),
    );
  }

  return { nodes: [controls(action("Announce maintenance", announce)), list], refresh };
}
