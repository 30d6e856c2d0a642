// A month's invoices and payouts.

import { reservationLink } from "../client/describe.js";
import { BASES } from "../isp/tariff.js";
import { call, write } from "../lib/api.js";
import { asText, saveCsv } from "../lib/csv.js";
import { action } from "../lib/dialog.js";
import { controls, facts, html, link, note, update } from "../lib/dom.js";
import { choice, field, textField } from "../lib/fields.js";
import { filter } from "../lib/filters.js";
import { count, duration, money, number, rate } from "../lib/format.js";
import * as parse from "../lib/parse.js";
import { isOperator, role } from "../lib/session.js";
import { empty, table } from "../lib/table.js";

/** The books hold the present month and three before it. */
const MONTHS = 4;
const MAX_CHARGES = 200_000;
const ROWS = 100;
/** A filter uses the charges that are loaded, while they are no older than this. */
const FRESH_MS = 30_000;

/** Newest first, like "2030-01", in UTC. */
function months() {
  const now = new Date();
  const start = (/** @type {number} */ back) =>
    new Date(Date.UTC(now.getUTCFullYear(), now.getUTCMonth() - back));
  return Array.from({ length: MONTHS }, (_, back) => start(back).toISOString().slice(0, 7));
}

/** @param {string} month */
async function load(month) {
  const [year, monthNumber] = month.split("-").map(Number);
  const start_unix_us = 1000 * Date.UTC(year, monthNumber - 1);
  let next = { end_unix_us: 1000 * Date.UTC(year, monthNumber), page_token: "" };
  /** @type {Charge[]} */
  const charges = [];
  for (;;) {
    const page = await call("GET /v1/charges", { start_unix_us, ...next });
    charges.push(...page.charges);
    if (!page.next_page_token) return { charges, commissionPpm: page.commission_ppm };
    if (charges.length > MAX_CHARGES) {
      throw new Error(`the month has over ${number(MAX_CHARGES)} lines; use "cxp billing" for it`);
    }
    next = { end_unix_us: page.end_unix_us, page_token: page.next_page_token };
  }
}

/** @param {Charge} charge */
function item({ pathlet_id, access }) {
  if (!access) return pathlet_id;
  return `access of AS${access.asn} ${access.is_egress ? "out of" : "into"} ${access.ixp}`;
}

/** @param {Charge[]} charges */
function sum(charges) {
  const amount = charges.reduce((total, it) => total + it.amount_micros, 0);
  const deduction = charges.reduce((total, it) => total + it.deduction_micros, 0);
  return { amount, deduction, total: amount - deduction };
}

/**
 * The totals for each party and customer, and then the lines.
 * @param {"Invoice" | "Payout"} title
 * @param {Charge[]} charges
 */
function statement(title, charges) {
  const deduction = title === "Invoice" ? "Credit" : "Commission";
  const groups = Map.groupBy(charges, (it) => `${it.party} ${it.customer}`);
  const totals = [...groups.values()].map((group) => ({ ...group[0], ...sum(group) }));
  const largest = charges.toSorted((a, b) => b.amount_micros - a.amount_micros).slice(0, ROWS);
  const mayOpen = title === "Invoice" || isOperator();
  return [
    html("h2", {}, `${title}${isOperator() ? "s" : ""}: ${money(sum(charges).total)}`),
    table({
      name: `${title} totals`,
      rows: totals.sort((a, b) => b.total - a.total).slice(0, ROWS),
      columns: {
        Party: (it) => it.party,
        Customer: totals.some((it) => it.customer) && ((it) => it.customer),
        Amount: (it) => money(it.amount),
        [deduction]: (it) => money(it.deduction),
        Total: (it) => money(it.total),
      },
    }),
    html("h3", {}, "Lines"),
    table({
      name: `${title} lines`,
      rows: largest,
      columns: {
        Party: isOperator() && ((it) => it.party),
        Reservation: ({ reservation_id: id }) => (mayOpen ? reservationLink(id) : id.slice(0, 8)),
        Pathlet: item,
        "Billed on": (it) => `${rate(it.rate_bps / 1000)}, ${BASES[it.basis]}`,
        For: (it) => duration(it.time_us),
        Amount: (it) => money(it.amount_micros),
        [deduction]: (it) => money(it.deduction_micros),
      },
    }),
    charges.length > ROWS &&
      note(
        `These are the largest ${ROWS} of ${count(charges.length, "line")}. The CSV file has all.`,
      ),
  ];
}

/** With all six decimals. @param {number} millionths */
function exact(millionths) {
  const digits = String(Math.abs(millionths)).padStart(7, "0");
  return `${millionths < 0 ? "-" : ""}${digits.slice(0, -6)}.${digits.slice(-6)}`;
}

/** In RFC 3339. @param {number} micros */
function utc(micros) {
  const seconds = new Date(Math.floor(micros / 1e3)).toISOString().slice(0, 19);
  return `${seconds}${exact(micros % 1e6)
    .slice(1)
    .replace(/\.?0*$/, "")}Z`;
}

/** The same rows as those of `cxp billing --lines --csv`. @param {Charge[]} charges */
function csvRows(charges) {
  const order = (/** @type {Charge} */ it) => `${it.kind} ${it.party}`;
  const sorted = charges.toSorted(
    (a, b) => Number(order(a) > order(b)) - Number(order(a) < order(b)),
  );
  return sorted.map((it) => {
    const isInvoice = it.kind === "KIND_INVOICE";
    return {
      kind: isInvoice ? "invoice" : "payout",
      party: asText(it.party),
      reservation: it.reservation_id,
      pathlet: asText(item(it)),
      billed_on: BASES[it.basis],
      rate_mbps: exact(it.rate_bps),
      start: utc(it.start_unix_us),
      seconds: exact(it.time_us),
      amount: exact(it.amount_micros),
      credit: exact(isInvoice ? it.deduction_micros : 0),
      commission: exact(isInvoice ? 0 : it.deduction_micros),
      total: exact(it.amount_micros - it.deduction_micros),
      customer: asText(it.customer),
    };
  });
}

/**
 * @param {number} presentPpm
 * @param {() => void} onChange
 * @returns {Question}
 */
function setCommission(presentPpm, onChange) {
  const value = `${presentPpm / 1e4}%`;
  const commission = field("commission_ppm", "Commission", parse.percent, { value });
  return {
    title: "Set the commission",
    text: "The broker keeps this share of each payout. It applies to pathlets taken up from now on.",
    fields: [commission],
    confirm: "Set",
    async run() {
      await write("PUT /v1/commission", { commission_ppm: commission.need() });
      onChange();
      return "The commission is set.";
    },
  };
}

function nothingBilled() {
  const advice =
    role() === "client"
      ? ["A ", link("#reservations", "reservation"), " is billed from when it is active."]
      : ["A ", link("#pathlets", "pathlet"), " with a price earns while a reservation uses it."];
  return empty("Nothing is billed in this month. ", ...advice);
}

/** @returns {View} */
export function billing() {
  const month = filter(
    choice("month", "Month (UTC)", Object.fromEntries(months().map((it) => [it, it]))),
  );
  const example = "party, customer or pathlet";
  const search = filter(textField("search", "Search", { type: "search", example, wide: true }));
  const body = html("div");
  /** @type {Awaited<ReturnType<typeof load>> & { month: string, until: number } | null} */
  let books = null;

  async function refresh() {
    const wanted = month.text;
    if (books?.month !== wanted || books.until < Date.now()) {
      books = { ...(await load(wanted)), month: wanted, until: Date.now() + FRESH_MS };
    }
    const words = search.text.toLowerCase();
    const charges = books.charges.filter((it) =>
      `${it.party} ${it.customer} ${it.reservation_id} ${item(it)}`.toLowerCase().includes(words),
    );
    const invoices = charges.filter((it) => it.kind === "KIND_INVOICE");
    const payouts = charges.filter((it) => it.kind === "KIND_PAYOUT");
    const { commissionPpm } = books;
    const save = () => saveCsv(`cxp-${wanted}.csv`, csvRows(charges));
    update(
      body,
      controls(
        isOperator() &&
          action("Set the commission", () =>
            setCommission(commissionPpm ?? 0, () => (books = null)),
          ),
        charges.length > 0 && html("button", { click: save }, "Save as CSV"),
      ),
      facts({
        Commission: commissionPpm !== undefined && `${commissionPpm / 1e4}%`,
        Margin: isOperator() && !words && money(sum(invoices).total - sum(payouts).total),
      }),
      ...(payouts.length > 0 ? statement("Payout", payouts) : []),
      ...(invoices.length > 0 ? statement("Invoice", invoices) : []),
      charges.length === 0 &&
        (words ? empty("No line matches. Try fewer letters.") : nothingBilled()),
    );
  }

  return { nodes: [controls(month.node, search.node), body], refresh, isStill: true };
}
