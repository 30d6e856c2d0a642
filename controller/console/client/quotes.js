// The trade between price and latency, and the terms that buy one point of it.

import { html, note, svg, toned } from "../lib/dom.js";
import { delay, money } from "../lib/format.js";
import { mayWrite } from "../lib/session.js";
import { table } from "../lib/table.js";

/** The largest amount that the API takes. */
const MAX_MICROS = 1e15;

/**
 * The terms with which one call books a quote. Its price becomes the budget, which shuts out the faster
 * quotes. Its latency becomes the bound, which shuts out the slower ones, now and in a repair.
 * A bound that the user gave stays. Then a millisecond is worth enough to beat all the cheaper quotes.
 * @param {Quote} quote
 * @param {Quote[]} quotes
 * @param {boolean} hasBound
 */
export function termsFor(quote, quotes, hasBound) {
  if (!hasBound) return { budget_micros: quote.price_micros, max_latency_us: quote.leg.latency_us };
  const cheaper = quotes.filter((it) => it.price_micros < quote.price_micros);
  const savingsPerMs = cheaper.map(
    (it) =>
      (1000 * (quote.price_micros - it.price_micros)) / (it.leg.latency_us - quote.leg.latency_us),
  );
  const gamma = Math.ceil(2 * Math.max(1000, ...savingsPerMs));
  return { budget_micros: quote.price_micros, gamma_micros_per_ms: Math.min(gamma, MAX_MICROS) };
}

/**
 * @param {number} value
 * @param {number} low
 * @param {number} high
 */
function place(value, low, high) {
  return high > low ? (value - low) / (high - low) : 0.5;
}

/** @param {Quote[]} quotes fastest first */
function chart(quotes) {
  const fastest = quotes[0];
  const cheapest = quotes[quotes.length - 1];
  const points = quotes.map((it) => ({
    x: 100 + 240 * place(it.leg.latency_us, fastest.leg.latency_us, cheapest.leg.latency_us),
    y: 100 - 85 * place(it.price_micros, cheapest.price_micros, fastest.price_micros),
    quote: it,
  }));
  const ticks = [points[0], points[points.length - 1]].flatMap(({ x, y, quote }) => [
    svg("text", { x, y: 130, "text-anchor": "middle" }, delay(quote.leg.latency_us)),
    svg("text", { x: 74, y: y + 4, "text-anchor": "end" }, money(quote.price_micros)),
  ]);
  const picture = svg(
    "svg",
    { viewBox: "0 0 380 136", role: "img", "aria-label": "The quotes of the table" },
    svg("path", { class: "grid", d: "M80 5V114H370" }),
    ...ticks,
    svg("path", { class: "line light", d: `M${points.map(({ x, y }) => `${x} ${y}`).join("L")}` }),
    ...points.map(({ x, y }) => svg("circle", { cx: x, cy: y, r: 4 })),
  );
  const caption = html("figcaption", {}, "Price a month against latency");
  return html("figure", { class: "chart" }, caption, picture);
}

/**
 * @param {Routes["POST /v1/quotes"]} answer
 * @param {number | undefined} bound the latency bound that the user gave
 * @param {(quote: Quote) => void} show is told which quote the user points at
 * @param {(quote: Quote) => void} buy
 */
export function quoteList({ quotes, approximate }, bound, show, buy) {
  const bookButton = (/** @type {Quote} */ quote) => {
    const handlers = {
      click: () => buy(quote),
      focus: () => show(quote),
      pointerenter: () => show(quote),
    };
    const label = `Book at ${delay(quote.leg.latency_us)} for ${money(quote.price_micros)}`;
    return html("button", { class: "primary", "aria-label": label, ...handlers }, "Book");
  };
  return [
    html("h2", {}, "Quotes"),
    table({
      name: "Quotes",
      rows: quotes,
      columns: {
        Latency: (it) => delay(it.leg.latency_us),
        "Price a month": (it) => money(it.price_micros),
        Pathlets: (it) => [it.leg.pathlet_ids.join(", "), " ", toned(it.warning, "warn")],
        Action: mayWrite() && bookButton,
      },
    }),
    note(
      bound === undefined
        ? "The latency that you book is guaranteed. To allow a slower path when this one fails, give a latency bound."
        : `Your bound of ${delay(bound, 3)} is guaranteed. A repair may take a slower path within it, at the same price.`,
    ),
    approximate && note("These are a selection, from the fastest to the cheapest."),
    quotes.length > 1 && chart(quotes),
  ];
}
