// What the owner of a port allows others to do on it.

import { write } from "../lib/api.js";
import { checkbox, endAfter, field, timeField } from "../lib/fields.js";
import { editable, rate, time } from "../lib/format.js";
import * as parse from "../lib/parse.js";

/** 128 random bits. */
function randomKey() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/**
 * @param {Port} port
 * @returns {Question}
 */
export function addKey(port) {
  const key = randomKey();
  const vlan = field("port", "VLAN", parse.whole, { hint: "Empty: any end on the port." });
  const bandwidth = field("max_bandwidth_kbps", "Most bandwidth", parse.rate, {
    hint: "For each circuit. Empty: the port's speed.",
  });
  const once = checkbox("once", "For one circuit only", { value: "yes" });
  return {
    title: `Make a key for ${port.id}`,
    text: "Whoever has the key can book a circuit to this port, with no further consent.",
    fields: [vlan, bandwidth, once],
    confirm: "Make the key",
    async run() {
      const end = vlan.text ? `${port.id}/${vlan.need()}` : port.id;
      const terms = { port: end, max_bandwidth_kbps: bandwidth.read(), once: once.read() };
      await write("POST /v1/port-keys", { key: { key, ...terms } });
      return "The key is made. Copy it from the list of keys.";
    },
  };
}

/**
 * @param {string} port_id
 * @param {string} key
 * @returns {Question}
 */
export function revokeKey(port_id, key) {
  return {
    title: `Revoke a key of ${port_id}`,
    text: "The circuits that were booked with it stay.",
    confirm: "Revoke",
    async run() {
      await write("POST /v1/ports/{port_id}/revoke-key", { port_id, key });
      return "The key is revoked.";
    },
  };
}

/**
 * @param {PortCircuit} circuit
 * @returns {Question}
 */
export function acceptCircuit(circuit) {
  const { reservation_id, requester, end, bandwidth_kbps, start_unix_us, end_unix_us } = circuit;
  const bandwidth = field("max_bandwidth_kbps", "Most bandwidth", parse.rate, {
    value: editable.rate(bandwidth_kbps),
    hint: "The requester may raise it this far.",
  });
  const until = timeField("until_unix_us", "Latest end", {
    value: time(end_unix_us),
    ...endAfter(start_unix_us, "Empty: no limit."),
  });
  return {
    title: `Accept the circuit on ${end}`,
    text: `It is for ${requester}, who pays for its ${rate(bandwidth_kbps)}.`,
    fields: [bandwidth, until],
    confirm: "Accept",
    async run() {
      await write("POST /v1/circuits/{reservation_id}/accept", {
        reservation_id,
        max_bandwidth_kbps: bandwidth.read(),
        ...(until.isEmpty ? { endless: true } : { until_unix_us: until.change() }),
      });
      return "The circuit is accepted.";
    },
  };
}

/**
 * @param {PortCircuit} circuit
 * @returns {Question}
 */
export function endCircuit({ reservation_id, requester, end, awaits_consent }) {
  const verb = awaits_consent ? "Decline" : "End";
  return {
    title: `${verb} the circuit on ${end}`,
    text: `The reservation of ${requester} ends at once.`,
    confirm: verb,
    async run() {
      await write("DELETE /v1/circuits/{reservation_id}", { reservation_id });
      return "The circuit has ended.";
    },
  };
}
