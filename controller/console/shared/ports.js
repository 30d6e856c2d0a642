// Ports, with their circuits and keys.

import { reservationLink } from "../client/describe.js";
import { address, parameter } from "../lib/address.js";
import { call } from "../lib/api.js";
import { action } from "../lib/dialog.js";
import { controls, html, link, toned, update } from "../lib/dom.js";
import { loadExchanges } from "../lib/exchanges.js";
import { moment, rate, state } from "../lib/format.js";
import { isOperator, mayWrite, session } from "../lib/session.js";
import { pager, table } from "../lib/table.js";
import { putPort, removePort } from "../operator/port-changes.js";
import { acceptCircuit, addKey, endCircuit, revokeKey } from "./consent.js";

const PAGE_SIZE = 50;
/** Of the circuits, and of the keys, on one page of ports. */
const MAX_ROWS = 500;

/** @param {PortEntry[]} entries */
function portTable(entries) {
  const buttons = (/** @type {PortEntry} */ { port }) => [
    link(address("book", { kind: "circuit", from_port: port.id }), "Book a circuit"),
    action("Make a key", () => addKey(port), `for ${port.id}`),
    isOperator() && action("Edit", () => putPort(port), port.id),
    isOperator() && action("Remove", () => removePort(port), port.id),
  ];
  const advice = isOperator()
    ? "Add one for its owner."
    : "Ask the operator for one at your exchange.";
  return table({
    name: "Ports",
    rows: entries,
    key: (it) => it.port.id,
    columns: {
      Port: (it) => it.port.id,
      Exchange: ({ port }) => `${port.ixp}, port ${port.number}`,
      Owner: isOperator() && ((it) => it.port.owner),
      VLANs: ({ port }) => `${port.first_vlan}–${port.last_vlan}`,
      Speed: (it) => rate(it.port.speed_kbps),
      Booked: (it) => rate(it.booked_kbps),
      Actions: mayWrite() && buttons,
    },
    ifEmpty: [`There are no ports. An Ethernet circuit needs one at each end. ${advice}`],
  });
}

/** Those that wait for consent come first. @param {PortEntry[]} entries */
function circuitTable(entries) {
  const all = entries.flatMap(({ port, circuits }) => circuits.map((it) => ({ ...it, port })));
  all.sort((a, b) => Number(b.awaits_consent) - Number(a.awaits_consent));
  /** @typedef {(typeof all)[0]} Row */
  const mayOpen = (/** @type {Row} */ it) => isOperator() || it.requester === session()?.identity;
  const buttons = (/** @type {Row} */ it) =>
    it.requester !== it.port.owner && [
      action(it.awaits_consent ? "Accept" : "Allow more", () => acceptCircuit(it), `on ${it.end}`),
      action(it.awaits_consent ? "Decline" : "End", () => endCircuit(it), `on ${it.end}`),
    ];
  return table({
    name: "Circuits",
    rows: all.slice(0, MAX_ROWS),
    key: (it) => `${it.reservation_id} ${it.end}`,
    columns: {
      Circuit: (it) =>
        mayOpen(it) ? reservationLink(it.reservation_id) : it.reservation_id.slice(0, 8),
      "This end": (it) => it.end,
      "Other end": (it) => it.other_end,
      Requester: (it) => it.requester,
      Bandwidth: (it) => rate(it.bandwidth_kbps),
      Start: all.some((it) => it.start_unix_us) && ((it) => moment(it.start_unix_us)),
      Until: all.some((it) => it.end_unix_us) && ((it) => moment(it.end_unix_us)),
      State: (it) => (it.awaits_consent ? toned("needs consent", "warn") : state(it.state)),
      Actions: mayWrite() && buttons,
    },
    ifEmpty: ["No circuit uses these ports. When another tenant asks for one, you accept it here."],
  });
}

/** @param {PortEntry[]} entries */
function keyTable(entries) {
  const all = entries.flatMap(({ port, keys }) => keys.map((it) => ({ ...it, portId: port.id })));
  return table({
    name: "Keys",
    rows: all.slice(0, MAX_ROWS),
    key: (it) => `${it.port} ${it.key}`,
    columns: {
      Key: (it) => html("code", {}, it.key),
      For: (it) => it.port,
      "Most bandwidth": (it) => rate(it.max_bandwidth_kbps) || "the port's speed",
      Circuits: (it) => (it.once ? "one" : "any number"),
      Actions:
        mayWrite() &&
        ((it) => action("Revoke", () => revokeKey(it.portId, it.key), `the key for ${it.port}`)),
    },
    ifEmpty: [
      "There are no keys. Make one to let another tenant book a circuit without waiting for you.",
    ],
  });
}

/** @returns {View} */
export function ports() {
  const body = html("div");

  async function refresh() {
    const asked = { page_size: PAGE_SIZE, page_token: parameter("page") };
    const [{ entries, next_page_token }] = await Promise.all([
      call("GET /v1/ports", asked),
      isOperator() && loadExchanges(),
    ]);
    const uses = [
      html("h2", {}, "Circuits"),
      circuitTable(entries),
      html("h2", {}, "Keys"),
      keyTable(entries),
    ];
    update(body, portTable(entries), pager(next_page_token), ...(entries.length > 0 ? uses : []));
  }

  return {
    nodes: [controls(isOperator() && action("Add a port", () => putPort())), body],
    refresh,
  };
}
