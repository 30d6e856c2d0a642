// A reservation's traffic, latency and loss, against what it was promised.

import { timeChart } from "../lib/chart.js";
import { html, note } from "../lib/dom.js";
import { delay, number, percent, rate } from "../lib/format.js";
import { empty } from "../lib/table.js";
import { latencyBounds, slowest } from "./describe.js";

/** A young series fills the chart, but not with fewer steps than this. */
const MIN_STEPS = 24;

/**
 * @param {Reservation} reservation
 * @param {boolean} isRecorded
 */
function whyEmpty(reservation, isRecorded) {
  if (reservation.ended_unix_us !== undefined) return "Measurements are kept only until it ends.";
  if (!isRecorded)
    return "The controller has no room to record it. The legs show its latest figures.";
  return "There are no measurements yet. They appear within 20 s while it is active.";
}

/** The loosest bound of a tree, or the one bound of a path. 0 if there is none. @param {PathRequest} request */
function latencyBound(request) {
  const bounds = latencyBounds(request);
  return bounds.includes(0) ? 0 : Math.max(...bounds);
}

/**
 * @param {Reservation} reservation
 * @param {Routes["GET /v1/paths/{id}/samples"]} recorded
 */
export function charts(reservation, { samples, step_us, is_recorded, now_unix_us }) {
  if (!samples.some((it) => (it.forward_bps ?? it.latency_us ?? it.loss) !== undefined)) {
    return [empty(whyEmpty(reservation, is_recorded))];
  }
  const { request, legs } = reservation;
  const start = Math.min(samples[0].unix_us, now_unix_us - MIN_STEPS * step_us);
  const shared = {
    times: samples.map((it) => it.unix_us),
    span: { start, end: now_unix_us, step: step_us },
  };
  const line = (/** @type {string} */ name, /** @type {keyof Sample} */ figure) => ({
    name,
    values: samples.map((it) => it[figure]),
  });
  const back = request.bidirectional ? [line("Back", "reverse_bps")] : [];
  const traffic = timeChart({
    ...shared,
    title: "Traffic",
    lines: [line("Sent", "forward_bps"), ...back],
    promises: [{ name: "Reserved", value: 1000 * request.bandwidth_kbps }],
    minTop: 1000,
    format: (bps) => rate(bps / 1000, 1),
  });
  const promisedLatencies = [
    { name: "Bound", value: latencyBound(request) },
    { name: "Advertised", value: slowest(legs, "latency_us") ?? 0 },
  ];
  const latency = timeChart({
    ...shared,
    title: "Latency",
    lines: [line(legs.length > 1 ? "Slowest leg" : "Measured", "latency_us")],
    promises: promisedLatencies.filter((it) => it.value > 0),
    minTop: 1000,
    format: delay,
  });
  const loss = timeChart({
    ...shared,
    title: "Loss",
    lines: [line(legs.length > 1 ? "Worst leg" : "Measured", "loss")],
    promises: [{ name: "Promised", value: 0 }],
    minTop: 0.01,
    format: percent,
  });
  const policed = Math.max(...samples.map((it) => it.policed_pps ?? 0));
  return [
    html("div", { class: "charts" }, traffic, latency, loss),
    policed > 0 &&
      note(
        `Up to ${number(policed)} packets a second were over the reserved rate, and were dropped.`,
      ),
  ];
}
