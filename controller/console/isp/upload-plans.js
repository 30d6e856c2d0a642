// For each kind of file: what storing its rows would do, and the call that does it.

import { ApiError, call, write } from "../lib/api.js";
import { facts, html, note } from "../lib/dom.js";
import { rememberExchanges } from "../lib/exchanges.js";
import { count, delay, handoff, number, rate } from "../lib/format.js";
import { table } from "../lib/table.js";
import { forecast, outcome, previewImpact } from "./impact.js";
import { price } from "./tariff.js";

const ROWS = 10;
const NAMED_IDS = 20;
/** The most changes that the controller previews at once. */
const MAX_PREVIEWED = 1000;

/** @typedef {{ preview: Child[], confirm: string, run: () => Promise<string> }} Plan */

/**
 * @template Row
 * @param {Row[]} rows
 * @param {Record<string, (row: Row) => Child>} columns
 */
function firstRows(rows, columns) {
  return [
    table({ name: "Rows of the file", rows: rows.slice(0, ROWS), columns }),
    rows.length > ROWS && note(`These are the first ${ROWS} of ${count(rows.length, "row")}.`),
  ];
}

/** @param {Pathlet[]} pathlets */
function pathletRows(pathlets) {
  return firstRows(pathlets, {
    Pathlet: (it) => it.id,
    ISP: (it) => `AS${it.asn}`,
    "From and to": (it) => `${it.from_ixp} → ${it.to_ixp}`,
    Bandwidth: (it) => rate(it.bandwidth_kbps),
    Latency: (it) => delay(it.latency_us, 3),
    Price: (it) => price(it.tariff),
    MTU: (it) => String(it.mtu ?? 1500),
  });
}

/** @param {Advertised} answer */
function stored({ changed, unchanged }) {
  return `The file is stored: ${number(changed)} new or changed, ${number(unchanged)} already there.`;
}

/**
 * Adds pathlets, and leaves all others as they are.
 * @param {Pathlet[]} pathlets
 * @returns {Plan}
 */
export function addPathlets(pathlets) {
  /** The controller counts the items of a list from 0, which means little to the file's author. */
  const naming = (/** @type {unknown} */ error) => {
    if (!(error instanceof ApiError)) throw error;
    throw new Error(
      error.message.replace(/^item (\d+)/, (_, at) => `The pathlet ${pathlets[at].id}`),
    );
  };
  return {
    preview: pathletRows(pathlets),
    confirm: `Advertise ${count(pathlets.length, "pathlet")}`,
    run: async () => stored(await write("POST /v1/bulk/pathlets", { pathlets }).catch(naming)),
  };
}

/**
 * @param {number} total
 * @param {string[]} ids
 */
function some(total, ids) {
  if (total === 0) return "0";
  return `${number(total)}: ${ids.slice(0, NAMED_IDS).join(", ")}${total > NAMED_IDS ? ", …" : ""}`;
}

/**
 * Makes one ISP's pathlets equal to the file.
 * @param {Pathlet[]} pathlets
 * @returns {Promise<Plan>}
 */
export async function syncPathlets(pathlets) {
  const { asn } = pathlets[0];
  const other = pathlets.find((it) => it.asn !== asn);
  if (other) throw new Error(`the file must be of one ISP, but it has AS${asn} and AS${other.asn}`);
  const plan = await call("POST /v1/sync/pathlets", { asn, pathlets, dry_run: true });
  const changes = facts({
    Added: some(plan.added, plan.added_ids),
    Changed: some(plan.changed, plan.changed_ids),
    Withdrawn: some(plan.withdrawn, plan.withdrawn_ids),
    Unchanged: number(plan.unchanged),
  });
  return {
    preview: [
      html("div", { class: "card" }, changes, forecast(plan.impact)),
      ...pathletRows(pathlets),
    ],
    confirm: `Make the pathlets of AS${asn} equal to the file`,
    async run() {
      const { added, changed, withdrawn, impact } = await write("POST /v1/sync/pathlets", {
        asn,
        pathlets,
      });
      const done = `The file is stored: ${number(added)} added, ${number(changed)} changed, ${number(withdrawn)} withdrawn.`;
      return outcome(done, impact);
    },
  };
}

/**
 * @param {Access[]} access
 * @returns {Promise<Plan>}
 */
export async function addAccess(access) {
  const impact =
    access.length > MAX_PREVIEWED
      ? [note("The effect on reservations is previewed only for up to 1,000 rows.")]
      : await previewImpact({ advertise_access: access });
  const rows = firstRows(access, {
    Prefix: (it) => it.prefix,
    ISP: (it) => `AS${it.asn}`,
    Exchange: (it) => it.ixp,
    Latency: (it) => delay(it.latency_us, 3),
    "Hand-off": (it) => handoff(it.handoff),
  });
  return {
    preview: [...impact, ...rows],
    confirm: `Advertise ${count(access.length, "access pathlet")}`,
    run: async () => stored(await write("POST /v1/access", { access })),
  };
}

/**
 * @param {Exchange[]} exchanges
 * @returns {Plan}
 */
export function addExchanges(exchanges) {
  return {
    preview: firstRows(exchanges, {
      Exchange: (it) => it.id,
      Name: (it) => it.name,
      Latitude: (it) => number(it.location?.latitude, 4),
      Longitude: (it) => number(it.location?.longitude, 4),
    }),
    confirm: `Add ${count(exchanges.length, "exchange")}`,
    async run() {
      const answer = await write("POST /v1/exchanges", { exchanges });
      const { entries } = await call("GET /v1/exchanges");
      rememberExchanges(entries.map((it) => it.exchange));
      return stored(answer);
    },
  };
}
