// An ISP's access: its pathlets, their terms, who uses them, and its BGP sessions.

import { parameter, setParameters } from "../lib/address.js";
import { call } from "../lib/api.js";
import { action } from "../lib/dialog.js";
import { controls, html, link, toned, update } from "../lib/dom.js";
import { loadExchanges } from "../lib/exchanges.js";
import { filter, filterValue } from "../lib/filters.js";
import { delay, duration, handoff, number, rate } from "../lib/format.js";
import { isOperator, mayWrite, ownAsn } from "../lib/session.js";
import { empty, pager, table } from "../lib/table.js";
import { advertiseAccess, setAccessTerms, withdrawAccess } from "./access-changes.js";
import { ispField } from "./asn.js";
import { price } from "./tariff.js";

const PAGE_SIZE = 20;

/**
 * @param {number | undefined} asn
 * @param {string} list the parameter that holds the list's page
 */
function pageOf(asn, list) {
  return { asn, page_size: PAGE_SIZE, page_token: parameter(list) };
}

/** @param {number | undefined} asn */
async function pathletList(asn) {
  const page = await call("GET /v1/access", pageOf(asn, "page"));
  const remark = (/** @type {Access} */ it) => {
    const index = page.access.indexOf(it);
    const slow = page.slow_latency_us[index];
    if (page.problems[index]) return toned(page.problems[index], "bad");
    if (slow) return toned(`slow: ${delay(slow)}`, "warn");
    return page.from_bgp.includes(index) && "from BGP";
  };
  const buttons = (/** @type {Access} */ it) => [
    action("Edit", () => advertiseAccess(it), `${it.prefix} at ${it.ixp}`),
    action("Withdraw", () => withdrawAccess(it), `${it.prefix} at ${it.ixp}`),
  ];
  const uploadLink = link("#upload?holds=access", "upload a file");
  return [
    table({
      name: "Access pathlets",
      rows: page.access,
      key: (it) => `${it.prefix} ${it.asn} ${it.ixp}`,
      columns: {
        Prefix: (it) => it.prefix,
        ISP: isOperator() && ((it) => `AS${it.asn}`),
        Exchange: (it) => it.ixp,
        Latency: (it) => delay(it.latency_us, 3),
        "Hand-off": (it) => handoff(it.handoff) || "member port",
        Remark: page.access.some(remark) && remark,
        Actions: mayWrite() && buttons,
      },
      ifEmpty: [
        "There is no access. Advertise a prefix that the operator has granted, or ",
        uploadLink,
        ".",
      ],
    }),
    pager(page.next_page_token),
  ];
}

/** @param {number | undefined} asn */
async function termsList(asn) {
  const { entries, next_page_token } = await call("GET /v1/access/terms", pageOf(asn, "terms"));
  const measured = (/** @type {AccessTermsEntry} */ { measurements }) =>
    measurements.map((it) => `${it.reflector}: ${delay(it.latency_us) || it.problem}`).join("; ");
  return [
    html("h2", {}, "Terms"),
    table({
      name: "Terms",
      rows: entries,
      key: ({ terms }) => `${terms.asn} ${terms.ixp}`,
      columns: {
        Exchange: (it) => it.terms.ixp,
        ISP: isOperator() && ((it) => `AS${it.terms.asn}`),
        Capacity: (it) => rate(it.terms.capacity_kbps) || "no limit",
        "Booked in, out": (it) => `${rate(it.entering_kbps)}, ${rate(it.leaving_kbps)}`,
        Price: (it) => price(it.terms.tariff),
        "From BGP": (it) => `${number(it.learned)} taken, ${number(it.refused)} refused`,
        Measured: entries.some(measured) && measured,
        Actions:
          mayWrite() &&
          (({ terms }) => action("Edit", () => setAccessTerms(terms), `the terms at ${terms.ixp}`)),
      },
      ifEmpty: ["Access is free and has no limit. Set terms to give it a capacity or a price."],
    }),
    pager(next_page_token, "terms"),
  ];
}

/** @param {number | undefined} asn */
async function userList(asn) {
  const heading = html("h2", {}, "Who uses it");
  if (asn === undefined) return [heading, empty("Type an ISP above to see who uses its access.")];
  const { users, next_page_token } = await call("GET /v1/access/users", pageOf(asn, "users"));
  const rows = users.flatMap((user) => user.uses.map((use) => ({ ...user, ...use })));
  return [
    heading,
    table({
      name: "Users",
      rows,
      columns: {
        Reservation: (it) => it.reservation_id.slice(0, 8),
        Where: (it) => `${it.is_egress ? "leaves" : "enters"} at ${it.ixp}`,
        Packets: ({ flow, label }) =>
          flow ? `${flow.src_prefix || "any"} → ${flow.dst_prefix || "any"}` : `label ${label}`,
        Bandwidth: (it) => rate(it.bandwidth_kbps),
        "Carries traffic": (it) => (it.is_live ? "yes" : "no"),
      },
      ifEmpty: [
        "No reservation uses this access. One does when its endpoint is in one of the prefixes.",
      ],
    }),
    pager(next_page_token, "users"),
  ];
}

/** @param {number | undefined} asn */
async function sessionList(asn) {
  const { entries, next_page_token } = await call("GET /v1/bgp/sessions", pageOf(asn, "sessions"));
  return [
    html("h2", {}, "BGP sessions"),
    table({
      name: "BGP sessions",
      rows: entries,
      columns: {
        Exchange: (it) => it.ixp,
        Router: ({ session }) => `${session.address}, AS${session.asn}`,
        State: ({ session }) =>
          toned(session.state, session.state === "established" ? "good" : "bad"),
        For: (it) => duration(it.session.time_in_state_us),
        Received: (it) => number(it.session.received),
        Announced: (it) => number(it.session.announced),
        "Last error": (it) => it.session.last_error,
      },
      ifEmpty: [
        "There are no sessions. An exchange can set one up between its anchor and your router.",
      ],
    }),
    pager(next_page_token, "sessions"),
  ];
}

/** @returns {View} */
export function access() {
  const isp = filter(ispField({ type: "search", example: "any" }));
  isp.input.addEventListener("input", () => setParameters({ terms: "", users: "", sessions: "" }));
  const body = html("div");

  async function refresh() {
    const asn = ownAsn() ?? filterValue(isp);
    const lists = Promise.all(
      [pathletList, termsList, userList, sessionList].map((list) => list(asn)),
    );
    const [sections] = await Promise.all([lists, loadExchanges()]);
    update(body, ...sections.map((section) => html("section", {}, ...section)));
  }

  const advertise = action("Advertise access", () => advertiseAccess());
  const setTerms = action("Set terms", () => setAccessTerms());
  return { nodes: [controls(isp.node, advertise, setTerms), body], refresh };
}
