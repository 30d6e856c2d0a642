// Asks for a quote, shows the trade between price and latency, and books one point of it.

import { call, newKey } from "./api.js";
import { attempt, html, labelled, svg, table, update } from "./dom.js";
import { delay, money } from "./format.js";
import { WorldMap } from "./map.js";
import { offerExchanges } from "./network.js";

/** @param {Quote[]} quotes fastest first */
function front(quotes) {
  const [fastest, cheapest] = [quotes[0], quotes[quotes.length - 1]];
  const share = (
    /** @type {number} */ value,
    /** @type {number} */ low,
    /** @type {number} */ high,
  ) => (high > low ? (value - low) / (high - low) : 0.5);
  const points = quotes.map((it) => ({
    x: 100 + 350 * share(it.leg.latency_us, fastest.leg.latency_us, cheapest.leg.latency_us),
    y: 125 - 95 * share(it.price_micros, cheapest.price_micros, fastest.price_micros),
    quote: it,
  }));
  const ticks = [points[0], points[points.length - 1]].flatMap(({ x, y, quote }) => [
    svg("text", { x, y: 156, "text-anchor": "middle" }, delay(quote.leg.latency_us)),
    svg("text", { x: 74, y: y + 4, "text-anchor": "end" }, money(quote.price_micros)),
  ]);
  return svg(
    "svg",
    {
      class: "chart",
      viewBox: "0 0 500 166",
      role: "img",
      "aria-label": "Price against latency, as in the table below",
    },
    svg("path", { class: "axis", d: "M80 20V140H480" }),
    svg("text", { x: 8, y: 15 }, "price a month"),
    ...ticks,
    svg("path", { class: "line light", d: `M${points.map(({ x, y }) => `${x} ${y}`).join("L")}` }),
    ...points.map(({ x, y }) => svg("circle", { cx: x, cy: y, r: 4 })),
  );
}

/**
 * A quote's latency and price pick out its path. The bound then goes back to the user's, so that a
 * repair has room, and the pin keeps the path until then. Returns the reservation's id.
 * @param {PathRequest} asked
 * @param {Quote} quote
 * @param {string} key
 */
async function buy(asked, { leg, price_micros }, key) {
  const request = {
    ...asked,
    max_latency_us: Math.max(1, leg.latency_us),
    budget_micros: price_micros,
    pinned: true,
  };
  const { outcome } = await call("request", { idempotency_key: key, request });
  if (!outcome.Reservation) throw new Error(outcome.Refusal?.reason);
  const { id } = outcome.Reservation;
  await call("modify", {
    idempotency_key: `${key}-bound`,
    id,
    max_latency_us: asked.max_latency_us,
  });
  return id;
}

/** @param {HTMLInputElement} input */
function micros(input) {
  return input.value ? 1000 * new Date(input.value).getTime() : null;
}

/** @returns {View} */
export function book() {
  const [from, to] = [0, 1].map(() =>
    html("input", { required: "", list: "exchanges", placeholder: "exchange or address" }),
  );
  const [mbps, ms] = [100, 200].map((value) =>
    html("input", { type: "number", required: "", min: 0.001, step: "any", value }),
  );
  const [start, end] = [0, 1].map(() => html("input", { type: "datetime-local" }));
  const [names, offers, said] = [
    html("datalist", { id: "exchanges" }),
    html("div"),
    html("p", { role: "status" }),
  ];
  const map = new WorldMap((ixp) => ((from.value && !to.value ? to : from).value = ixp));
  /** @type {Survey} */
  let survey = { exchanges: [], bundles: [], all_bundles: 0 };
  /** @type {Leg[]} */
  let preview = [];

  /**
   * @param {PathRequest} asked
   * @param {Quote} quote
   */
  function row(asked, quote) {
    const [{ leg, price_micros }, key] = [quote, newKey()];
    const click = attempt(said, async () => {
      location.hash = `reservation/${await buy(asked, quote, key)}`;
    });
    const show = () => map.show(survey, (preview = [leg]));
    const button = html(
      "button",
      {
        class: "primary",
        "aria-label": `Book at ${delay(leg.latency_us)}`,
        click,
        focus: show,
        pointerenter: show,
      },
      "Book",
    );
    return [delay(leg.latency_us), money(price_micros), leg.pathlet_ids.join(", "), button];
  }

  const submit = attempt(said, async () => {
    update(offers);
    map.show(survey, (preview = []));
    const request = {
      src: from.value.trim(),
      dst: to.value.trim(),
      start_unix_us: micros(start),
      end_unix_us: micros(end),
      bandwidth_kbps: Math.round(1000 * mbps.valueAsNumber),
      max_latency_us: Math.round(1000 * ms.valueAsNumber),
    };
    const { quotes, refusal } = await call("quote", { request });
    if (refusal) throw new Error(refusal.reason);
    const rows = quotes.map((it) => row(request, it));
    update(offers, front(quotes), table(["Latency", "Price a month", "Pathlets", "Action"], rows));
    map.show(survey, (preview = [quotes[0].leg]));
    map.frame();
  });

  const fields = {
    From: from,
    To: to,
    "Bandwidth, Mbit/s": mbps,
    "Latency bound, ms": ms,
    "Start, if not now": start,
    "End, if any": end,
  };
  const form = html(
    "form",
    { class: "controls", submit },
    ...Object.entries(fields).map(([name, input]) => labelled(name, input)),
    html("button", { class: "primary" }, "Get quotes"),
    names,
  );

  async function refresh() {
    survey = await call("survey");
    offerExchanges(names, survey);
    map.show(survey, preview);
  }

  return { nodes: [form, said, html("div", { class: "columns" }, map.node, offers)], refresh };
}
