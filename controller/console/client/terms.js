// The fields that booking and changing a reservation share.

import { exchangeIds } from "../lib/exchanges.js";
import { checkbox, choice, field } from "../lib/fields.js";
import { editable } from "../lib/format.js";
import * as parse from "../lib/parse.js";
import { PROTECTIONS } from "./describe.js";

/** @param {string} text */
function parseLegs(text) {
  const parts = /^(\d\d?)\s*\+\s*(\d\d?)$/.exec(text);
  if (!parts) throw new Error(`"${text}" is not like 2+1`);
  return { data_legs: Number(parts[1]), parity_legs: Number(parts[2]) };
}

/** @param {Protection} [present] */
export function protectionFields(present) {
  const kind = choice("protection", "Protection", PROTECTIONS, { value: present?.kind });
  const legs = field("fec", "Data legs + parity legs", parseLegs, {
    otherNames: ["protection"],
    value: present?.kind === "KIND_FEC" ? `${present.data_legs}+${present.parity_legs}` : "2+1",
  });
  const isps = checkbox("disjoint_isps", "Legs share no ISP", {
    value: present?.disjoint_isps ? "yes" : "",
  });
  const ixps = checkbox("disjoint_ixps", "Legs share no exchange", {
    value: present?.disjoint_ixps ? "yes" : "",
  });

  /** Shows only the fields that go with the chosen kind. */
  function arrange() {
    legs.node.hidden = kind.read() !== "KIND_FEC";
    isps.node.hidden = ixps.node.hidden = !kind.read();
  }

  function read() {
    if (!kind.read()) return undefined;
    const counts = kind.read() === "KIND_FEC" ? legs.need() : {};
    return { kind: kind.read(), ...counts, disjoint_isps: isps.read(), disjoint_ixps: ixps.read() };
  }

  kind.input.addEventListener("input", arrange);
  arrange();
  return { all: [kind, legs, isps, ixps], kind, arrange, read };
}

/**
 * @param {string} text
 * @returns {Receiver[]}
 */
function parseReceivers(text) {
  // Lists of receivers alternate with bounds. Each bound belongs to the receiver just before it.
  const parts = text.split(/=\s*((?:\d,\d|[\d.])*\s*[^\s,;|]*)/);
  return parts.flatMap((part, at) => {
    if (at % 2 === 1) return [];
    /** @type {Receiver[]} */
    const receivers = exchangeIds(part).map((dst) => ({ dst }));
    if (at + 1 === parts.length) return receivers;
    const last = receivers.at(-1);
    if (!last) throw new Error(`"=${parts[at + 1]}" has no receiver before it`);
    last.max_latency_us = parse.duration(parts[at + 1].trim());
    return receivers;
  });
}

/** @param {Receiver[]} present */
export function receiversField(present = []) {
  const written = present.map(({ dst, max_latency_us }) =>
    max_latency_us ? `${dst}=${editable.delay(max_latency_us)}` : dst,
  );
  return field("receivers", "Receivers", parseReceivers, {
    value: written.join(", "),
    otherNames: ["join", "leave"],
    required: true,
    hint: "With commas between them. One may have its own bound: jpnap=150ms",
  });
}
