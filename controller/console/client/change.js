// The changes that an owner can make to a reservation.

import { call, write } from "../lib/api.js";
import { html } from "../lib/dom.js";
import { field, folded, grid, textField } from "../lib/fields.js";
import { editable, money, time } from "../lib/format.js";
import * as parse from "../lib/parse.js";
import { refused } from "./describe.js";
import { protectionFields, receiversField } from "./terms.js";

/**
 * A receiver whose bound changes leaves and joins again.
 * @param {Receiver[]} before
 * @param {Receiver[]} after
 */
function joinAndLeave(before, after) {
  const lacking = (/** @type {Receiver[]} */ list) => (/** @type {Receiver} */ it) =>
    !list.some((other) => other.dst === it.dst && other.max_latency_us === it.max_latency_us);
  return {
    join: after.filter(lacking(before)),
    leave: before.filter(lacking(after)).map((it) => it.dst),
  };
}

/**
 * @param {Reservation} reservation
 * @returns {Question}
 */
export function change({ id, request }) {
  const isTree = request.receivers.length > 0;
  const bandwidth = field("bandwidth_kbps", "Bandwidth", parse.rate, {
    value: editable.rate(request.bandwidth_kbps),
  });
  const latency = field("max_latency_us", "Latency bound", parse.duration, {
    value: editable.delay(request.max_latency_us || undefined),
    hint: "Empty: no bound.",
  });
  const end = field("end_unix_us", "End", parse.time, {
    value: time(request.end_unix_us),
    example: "2030-01-31 04:00 or in 2h",
    hint: "Empty: never.",
  });
  const budget = field("budget_micros", "Budget", parse.money, {
    value: editable.money(request.budget_micros),
    hint: "Raise it if the change costs more.",
  });
  const protection = protectionFields(request.protection);
  const receivers = receiversField(request.receivers);
  const mtu = field("mtu", "MTU", parse.whole, { value: request.mtu ?? 1500 });
  const burst = field("burst_us", "Burst", parse.duration, {
    value: editable.delay(request.burst_us),
  });
  const sender = textField("sender", "Sender", { value: request.sender });
  const reverseSender = textField("reverse_sender", "Sender of the way back", {
    value: request.reverse_sender,
  });
  sender.node.hidden = request.from_port !== "";
  reverseSender.node.hidden = sender.node.hidden || !request.bidirectional;
  const main = [bandwidth, latency, end, budget, ...(isTree ? [receivers] : protection.all)];
  const packets = [mtu, burst, sender, reverseSender];
  const fields = [...main, ...packets];

  async function run() {
    if (!fields.some((it) => it.isChanged)) return "Nothing was changed.";
    const isProtectionChanged = protection.all.some((it) => it.isChanged);
    const { reservation, refusal } = await write("PATCH /v1/paths/{id}", {
      id,
      bandwidth_kbps: bandwidth.change(),
      max_latency_us: latency.change(0),
      ...(end.isCleared ? { endless: true } : { end_unix_us: end.change() }),
      budget_micros: budget.change(),
      protection: isProtectionChanged ? (protection.read() ?? {}) : undefined,
      ...(receivers.isChanged ? joinAndLeave(request.receivers, receivers.need()) : {}),
      mtu: mtu.change(1500),
      burst_us: burst.change(0),
      sender: sender.change(""),
      reverse_sender: reverseSender.change(""),
    });
    if (refusal) throw refused(refusal);
    const price = money(reservation?.price_micros);
    return `The reservation is changed.${price && ` It costs ${price} a month.`}`;
  }

  return {
    title: "Change the reservation",
    text: "No packet is lost. If the change is refused, the reservation stays as it is.",
    fields,
    layout: [grid(...main), folded("Packets", ...packets)],
    confirm: "Change",
    run,
  };
}

/**
 * @param {Reservation} reservation
 * @returns {Question}
 */
export function commit(reservation) {
  /** @type {Reservation[]} */
  let held = [];

  /** The two of a pair are held together, and so they are committed together. */
  async function preview() {
    const twins = await Promise.all(
      reservation.diverse_from_ids.map((id) => call("GET /v1/paths/{id}", { id })),
    );
    held = [reservation, ...twins.filter((it) => it.state === "RESERVATION_STATE_HELD")];
    const price = money(held.reduce((total, it) => total + (it.price_micros ?? 0), 0));
    const others = held.slice(1).map((it) => it.request.name || it.id.slice(0, 8));
    const text =
      others.length > 0
        ? `It becomes firm, and so does ${others.join(", ")}. Together they cost up to ${price} a month.`
        : `It becomes firm, and costs up to ${price} a month.`;
    return [html("p", {}, text)];
  }

  return {
    title: "Commit the reservation",
    confirm: "Commit",
    preview,
    async run() {
      for (const { id } of held) await write("POST /v1/paths/{id}/commit", { id });
      return held.length > 1 ? "The reservations are committed." : "The reservation is committed.";
    },
  };
}

/**
 * @param {Reservation} reservation
 * @returns {Question}
 */
export function release({ id }) {
  return {
    title: "Release the reservation",
    text: "Its traffic stops, and its capacity can be sold to others.",
    confirm: "Release",
    async run() {
      await write("DELETE /v1/paths/{id}", { id });
      return "The reservation is released.";
    },
  };
}
