// A chart of measurements over time, with a line for what was promised.

import { html, svg } from "./dom.js";

const WIDTH = 380;
const HEIGHT = 170;
const PLOT = { left: 78, right: 370, top: 12, bottom: 146 };

/**
 * @typedef {object} Chart
 * @property {string} title
 * @property {number[]} times of the points, in microseconds since 1970
 * @property {{ start: number, end: number, step: number }} span
 * @property {{ name: string, values: (number | undefined)[] }[]} lines one or two
 * @property {{ name: string, value: number }[]} promises the first is the guarantee
 * @property {number} minTop the axis reaches at least this far
 * @property {(value: number) => string} format
 */

/** The next round number that is no less. @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 1.2, 1.6, 2, 3, 4, 6, 8].find((it) => it * power >= value) ?? 10);
}

/** @param {number} micros */
function clock(micros) {
  return new Date(micros / 1e3).toLocaleTimeString("sv", { timeStyle: "short" });
}

/**
 * @param {string} style
 * @param {string} text
 */
export function legendKey(style, text) {
  const stroke = svg("path", { class: `line ${style}`, d: "M2 5h22" });
  return html("span", {}, svg("svg", { "aria-hidden": "true" }, stroke), text);
}

/** @param {Chart} chart */
export function timeChart({ title, times, span, lines, promises, minTop, format }) {
  const measured = lines.map((line) => line.values.filter((value) => value !== undefined));
  const top = roundUp(
    Math.max(minTop, ...measured.flat(), ...promises.map((it) => 1.05 * it.value)),
  );
  const x = (/** @type {number} */ time) =>
    PLOT.left + ((PLOT.right - PLOT.left) * (time - span.start)) / (span.end - span.start);
  const y = (/** @type {number} */ value) => PLOT.bottom - ((PLOT.bottom - PLOT.top) * value) / top;
  const across = (/** @type {number} */ value) => `M${PLOT.left} ${y(value)}H${PLOT.right}`;

  /** A missing point leaves a gap, and a point on its own is a dot. */
  const trace = (/** @type {(number | undefined)[]} */ values) =>
    values.map((value, at) => {
      if (value === undefined) return "";
      const isJoined = values[at - 1] !== undefined && times[at] - times[at - 1] < 2 * span.step;
      const point = `${x(times[at]).toFixed(1)} ${y(value).toFixed(1)}`;
      return isJoined ? `L${point}` : `M${point}h0`;
    });

  const levels = [0, top / 2, top].flatMap((value) => [
    svg("path", { class: "grid", d: across(value) }),
    svg("text", { x: PLOT.left - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const moments = ["start", "middle", "end"].map((anchor, at) => {
    const time = span.start + (at * (span.end - span.start)) / 2;
    return svg("text", { x: x(time), y: HEIGHT - 7, "text-anchor": anchor }, clock(time));
  });
  const summaries = lines.map(({ name }, at) => {
    const last = measured[at].at(-1);
    if (last === undefined) return `${name}: not measured`;
    return `${name}: last ${format(last)}, highest ${format(Math.max(...measured[at]))}`;
  });
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": summaries.join(". ") },
    ...levels,
    ...moments,
    ...promises.map((it, at) => svg("path", { class: `line promise-${at}`, d: across(it.value) })),
    ...lines.map((it, at) =>
      svg("path", { class: `line measured-${at}`, d: trace(it.values).join("") }),
    ),
  );
  const legend = html(
    "div",
    { class: "legend" },
    ...summaries.map((text, at) => legendKey(`measured-${at}`, text)),
    ...promises.map((it, at) => legendKey(`promise-${at}`, `${it.name}: ${format(it.value)}`)),
  );
  return html("figure", { class: "chart" }, html("figcaption", {}, title), picture, legend);
}
