// For each kind of file: what storing its rows would do, and the call that does it.

import { ApiError, call, write } from "../lib/api.js";
import { facts, html, note, toned } from "../lib/dom.js";
import { loadExchanges } from "../lib/exchanges.js";
import { count, delay, handoff, number, rate, sentence } from "../lib/format.js";
import { ownAsn } from "../lib/session.js";
import { table } from "../lib/table.js";
import { forecast, outcome, previewImpact } from "./impact.js";
import { price } from "./tariff.js";

const ROWS = 10;
const NAMED_IDS = 20;
/** The most changes that the controller previews at once. */
const MAX_PREVIEWED = 1000;
const MAX_PROBLEMS = 100;
/** Each takes a trial on a copy of the controller's state. */
const MAX_TRIED_ISPS = 20;

/** @typedef {{ preview: Child[], confirm: string, run: () => Promise<string> }} Plan */
/** @typedef {{ problems: string[] }} Unfit why the rows cannot be stored */
/** @typedef {Pathlet | Access | Exchange} Offer */

/** @param {Offer} row */
function nameOf(row) {
  if ("prefix" in row) return `The access to ${row.prefix} at ${row.ixp}`;
  return "asn" in row ? `The pathlet ${row.id}` : `The exchange ${row.id}`;
}

/** The controller's words about one item, without its number. @param {ApiError} error */
function causeOf({ message }) {
  return message.replace(/^item \d+: ((from_|to_)?ixp: |id: )?/, "");
}

/**
 * Handles the error of a call with rows. The controller counts them from 0, which means little to the
 * file's author.
 * @param {Offer[]} rows
 * @returns {(error: unknown) => never}
 */
function namingRow(rows) {
  return (error) => {
    if (!(error instanceof ApiError) || error.item === undefined) throw error;
    throw new Error(`${nameOf(rows[error.item])}: ${causeOf(error)}`);
  };
}

/**
 * The rows that are another ISP's, each with its problem.
 * @param {(Pathlet | Access)[]} rows
 * @returns {Map<Offer, string>}
 */
function foreignRows(rows) {
  const own = ownAsn();
  const foreign = rows.filter((row) => own !== undefined && row.asn !== own);
  return new Map(foreign.map((row) => [row, `it is of AS${row.asn}, and you are AS${own}`]));
}

/**
 * @param {Offer[]} rows
 * @param {Map<Offer, string>} problems
 * @returns {Unfit}
 */
function unfit(rows, problems) {
  const bad = rows.filter((row) => problems.has(row));
  const lines = bad.slice(0, MAX_PROBLEMS).map((row) => `${nameOf(row)}: ${problems.get(row)}`);
  const more = bad.length - lines.length;
  return { problems: more > 0 ? [...lines, `There are ${number(more)} more.`] : lines };
}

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
 * Has the controller try one ISP's new pathlets, and adds to `problems` what it refuses.
 * Only the call that makes pathlets equal to a list has a dry run, and it checks each row as adding does.
 * @param {number} asn
 * @param {Pathlet[]} pathlets
 * @param {Map<Offer, string>} problems
 * @returns {Promise<string>} why they could not be tried, if so
 */
async function tryPathlets(asn, pathlets, problems) {
  try {
    const plan = await call("POST /v1/sync/pathlets", { asn, pathlets, dry_run: true });
    const replaced = new Set([...plan.changed_ids, ...plan.withdrawn_ids]);
    for (const row of pathlets.filter((it) => replaced.has(it.id))) {
      problems.set(row, "it is already advertised, with other terms");
    }
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (error.item === undefined) return error.message;
    problems.set(pathlets[error.item], causeOf(error));
  }
  return "";
}

/**
 * Adds pathlets, and leaves all others as they are.
 * @param {Pathlet[]} pathlets
 * @returns {Promise<Plan | Unfit>}
 */
export async function addPathlets(pathlets) {
  const problems = foreignRows(pathlets);
  const isps = [...Map.groupBy(pathlets, (it) => it.asn)].filter(
    ([asn]) => asn === (ownAsn() ?? asn),
  );
  let untried = isps.length > MAX_TRIED_ISPS ? `the file has over ${MAX_TRIED_ISPS} ISPs` : "";
  for (const [asn, rows] of isps.slice(0, MAX_TRIED_ISPS)) {
    untried = (await tryPathlets(asn, rows, problems)) || untried;
  }
  if (problems.size > 0) return unfit(pathlets, problems);
  const caveat = `Some checks come only when you store the file: ${untried}`;
  return {
    preview: [untried && note(sentence(caveat)), ...pathletRows(pathlets)],
    confirm: `Advertise ${count(pathlets.length, "pathlet")}`,
    run: async () =>
      stored(await write("POST /v1/bulk/pathlets", { pathlets }).catch(namingRow(pathlets))),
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
 * @returns {Promise<Plan | Unfit>}
 */
export async function syncPathlets(pathlets) {
  const { asn } = pathlets[0];
  const other = pathlets.find((it) => it.asn !== asn);
  if (other) throw new Error(`the file must be of one ISP, but it has AS${asn} and AS${other.asn}`);
  const problems = foreignRows(pathlets);
  if (problems.size > 0) return unfit(pathlets, problems);
  const asked = { asn, pathlets };
  const plan = await call("POST /v1/sync/pathlets", { ...asked, dry_run: true }).catch(
    namingRow(pathlets),
  );
  const changed = plan.changed_ids.map((id, at) =>
    plan.changed_terms?.[at] ? `${id} (${plan.changed_terms[at]})` : id,
  );
  const changes = facts({
    Added: some(plan.added, plan.added_ids),
    Changed: some(plan.changed, changed),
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
      const { added, changed, withdrawn, impact } = await write(
        "POST /v1/sync/pathlets",
        asked,
      ).catch(namingRow(pathlets));
      const done = `The file is stored: ${number(added)} added, ${number(changed)} changed, ${number(withdrawn)} withdrawn.`;
      return outcome(done, impact);
    },
  };
}

/**
 * @param {Access[]} access
 * @returns {Promise<Plan | Unfit>}
 */
export async function addAccess(access) {
  const problems = foreignRows(access);
  if (problems.size > 0) return unfit(access, problems);
  const impact =
    access.length > MAX_PREVIEWED
      ? [note("The effect on reservations is previewed only for up to 1,000 rows.")]
      : await previewImpact({ advertise_access: access }).catch(namingRow(access));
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
    run: async () => stored(await write("POST /v1/access", { access }).catch(namingRow(access))),
  };
}

/**
 * @param {Exchange[]} exchanges
 * @returns {Promise<Plan>}
 */
export async function addExchanges(exchanges) {
  const terms = (/** @type {Exchange} */ { name, location }) =>
    JSON.stringify([name, location?.latitude, location?.longitude]);
  const known = new Map((await loadExchanges(0)).map((it) => [it.id, terms(it)]));
  const changed = exchanges
    .filter((it) => known.has(it.id) && known.get(it.id) !== terms(it))
    .map((it) => it.id);
  const warning = `This changes the name or the place of exchanges that exist. ${some(changed.length, changed)}`;
  const rows = firstRows(exchanges, {
    Exchange: (it) => it.id,
    Name: (it) => it.name,
    Latitude: (it) => number(it.location?.latitude, 4),
    Longitude: (it) => number(it.location?.longitude, 4),
  });
  return {
    preview: [changed.length > 0 && html("p", {}, toned(warning, "warn")), ...rows],
    confirm: `${changed.length > 0 ? "Store" : "Add"} ${count(exchanges.length, "exchange")}`,
    async run() {
      const answer = await write("POST /v1/exchanges", { exchanges }).catch(namingRow(exchanges));
      await loadExchanges(0);
      return stored(answer);
    },
  };
}
