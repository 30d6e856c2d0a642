// The changes that an owner can make to a reservation.

import { call, write } from "../lib/api.js";
import { html, toned } from "../lib/dom.js";
import { endAfter, field, folded, grid, textField, timeField } from "../lib/fields.js";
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
export function change({ id, request, price_micros }) {
  const isTree = request.receivers.length > 0;
  const bandwidth = field("bandwidth_kbps", "Bandwidth", parse.rate, {
    value: editable.rate(request.bandwidth_kbps),
  });
  const latency = field("max_latency_us", "Latency bound", parse.duration, {
    value: editable.delay(request.max_latency_us || undefined),
    hint: "Empty: no bound.",
    emptyWord: "none",
  });
  const end = timeField("end_unix_us", "End", {
    ...endAfter(request.start_unix_us, "Empty: never."),
    value: time(request.end_unix_us),
  });
  const budget = field("budget_micros", "Budget", parse.money, {
    value: editable.money(request.budget_micros),
    hint: "The most a month may cost. A change that costs more is refused.",
  });
  const protection = protectionFields(request.protection);
  const receivers = receiversField(request.receivers);
  const mtu = field("mtu", "MTU", parse.whole, { value: request.mtu ?? 1500 });
  const burst = field("burst_us", "Burst", parse.duration, {
    value: editable.delay(request.burst_us),
    emptyWord: "default",
  });
  const sender = textField("sender", "Sender", { value: request.sender, emptyWord: "any" });
  const reverseSender = textField("reverse_sender", "Sender of the way back", {
    value: request.reverse_sender,
    emptyWord: "any",
  });
  sender.node.hidden = request.from_port !== "";
  reverseSender.node.hidden = sender.node.hidden || !request.bidirectional;
  const main = [bandwidth, latency, end, budget, ...(isTree ? [receivers] : protection.all)];
  const packets = [mtu, burst, sender, reverseSender];
  const fields = [...main, ...packets];

  /** Whether the change may be priced anew. One that asks for less never costs more. */
  function asksForMore() {
    const bound = latency.change(0);
    return (
      (bandwidth.change() ?? 0) > request.bandwidth_kbps ||
      (!!bound && bound < (request.max_latency_us || Infinity)) ||
      (mtu.change(1500) ?? 0) > (request.mtu ?? 1500) ||
      (protection.all.some((it) => it.isChanged) && protection.read() !== undefined) ||
      (receivers.isChanged && joinAndLeave(request.receivers, receivers.need()).join.length > 0)
    );
  }

  /** The controller tells the new price only when it has made the change. */
  async function preview() {
    if (!budget.isEmpty || price_micros === undefined || !asksForMore()) return [];
    const growth = (bandwidth.change() ?? 0) / request.bandwidth_kbps;
    const words = [
      `It costs ${money(price_micros)} a month now, and this change may raise that.`,
      growth > 1 &&
        price_micros > 0 &&
        `At the same price per Mbit/s, it would cost ${money(growth * price_micros)}.`,
      "Give a budget to limit the price, or press Change again.",
    ];
    return [html("p", {}, toned(words.filter(Boolean).join(" "), "warn"))];
  }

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
    preview,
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
