// Quotes and books a service. Each booking is one call, so it is made whole or not at all.

import { call, unansweredWrite, write } from "../lib/api.js";
import { html, link, note, toned, update } from "../lib/dom.js";
import { loadExchanges } from "../lib/exchanges.js";
import { enter } from "../lib/filters.js";
import { Form, submitButton } from "../lib/form.js";
import { WorldMap } from "../lib/map.js";
import { mayWrite } from "../lib/session.js";
import { refused } from "./describe.js";
import { quoteList, termsFor } from "./quotes.js";
import { RequestFields } from "./request-fields.js";

const PRICE_HOLD_US = 10 * 60e6;

/**
 * Books one request or a pair, and goes to the reservation.
 * @param {Fields} body
 * @param {string} intent
 */
async function send(body, intent) {
  const answer = body.request
    ? await write("POST /v1/paths", body, intent)
    : await write("POST /v1/pairs", body, intent);
  if (answer.refusal) throw refused(answer.refusal);
  const booked = "reservations" in answer ? answer.reservations[0] : answer.reservation;
  location.hash = `reservation/${booked?.id}`;
}

/** @returns {View} */
export function book() {
  const fields = new RequestFields();
  const { src, dst } = fields.service;
  const offers = html("div");
  const ports = html("datalist", { id: "ports" });
  const circuitHelp = note(
    "An Ethernet circuit starts at one of your ",
    link("#ports", "ports"),
    ".",
  );
  const map = new WorldMap((ixp) =>
    enter(src.text && !dst.text && !dst.node.hidden ? dst : src, ixp),
  );
  /** @type {Exchange[]} */
  let exchanges = [];
  /** @type {Leg[]} */
  let legs = [];
  const reminder = html("div");

  const isQuotable = () => fields.kind === "one-way" && !fields.protection.kind.read();
  const typedText = () => JSON.stringify(fields.all.map((it) => it.text));

  /** @param {Fields} extra terms that replace the typed ones */
  function bodyWith(extra) {
    if (fields.kind !== "pair") return { request: { ...fields.request(), ...extra } };
    const { first, second } = fields.pair();
    return { first: { ...first, ...extra }, second: { ...second, ...extra } };
  }

  /** @param {Fields} extra */
  async function buy(extra = {}) {
    const body = bodyWith(extra);
    update(reminder);
    await send(body, typedText() + JSON.stringify(extra));
  }

  /** Tells of a booking that got no answer before this page was opened. */
  function remind() {
    const last = unansweredWrite();
    if (!last || !["POST /v1/paths", "POST /v1/pairs"].includes(last.route)) return;
    const sendAgain = () =>
      send(last.fields, last.intent).finally(() => unansweredWrite() || update(reminder));
    const words = toned("Your last booking got no answer, and may have been made.", "warn");
    const advice = " Send it again to find out. It is not booked twice. ";
    update(reminder, html("p", {}, words, advice, form.button("Send it again", sendAgain)));
  }

  /** @param {Quote} [quote] */
  function draw(quote) {
    legs = quote ? [quote.leg] : [];
    map.show(exchanges, { legs });
  }

  async function getQuotes() {
    const typed = typedText();
    const answer = await call("POST /v1/quotes", { request: fields.request() });
    if (typed !== typedText()) return;
    if (answer.refusal) throw refused(answer.refusal);
    const bound = fields.service.latency.read();
    const buyQuote = (/** @type {Quote} */ it) =>
      form.run(() => buy(termsFor(it, answer.quotes, bound !== undefined)));
    update(offers, ...quoteList(answer, bound, draw, buyQuote));
    draw(answer.quotes[0]);
    map.frame();
    offers.scrollIntoView({ block: "nearest" });
  }

  const holdForPrice = () => buy({ hold_us: fields.window.hold.read() ?? PRICE_HOLD_US });
  const form = new Form(fields.all, () => (isQuotable() ? getQuotes() : holdForPrice()));
  const priceButton = submitButton("");
  const holdHelp = note("A hold sets the path aside for 10 minutes, and costs nothing.");

  /** Quotes belong to the request as it was. */
  function startAgain() {
    update(offers);
    draw();
    update(priceButton, isQuotable() ? "Get quotes" : "Hold and see the price");
    priceButton.disabled = !isQuotable() && !mayWrite();
    holdHelp.hidden = isQuotable();
    circuitHelp.hidden = fields.kind !== "circuit";
  }

  async function refresh() {
    const [known, { entries }] = await Promise.all([loadExchanges(), call("GET /v1/ports")]);
    exchanges = known;
    map.show(exchanges, { legs });
    update(ports, ...entries.map(({ port }) => html("option", { value: port.id }, port.ixp)));
  }

  const buttons = form.buttons(priceButton, mayWrite() && form.button("Book now", buy));
  form.layout(reminder, ...fields.layout(), buttons, holdHelp, circuitHelp, ports);
  form.node.classList.add("card");
  form.node.addEventListener("input", startAgain);
  startAgain();
  remind();
  const beside = html("div", {}, offers, map.node);
  return {
    nodes: [html("div", { class: "columns even" }, form.node, beside)],
    refresh,
    isStill: true,
  };
}
