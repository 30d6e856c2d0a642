// The controllers, and what they find wrong.

import { call } from "../lib/api.js";
import { action } from "../lib/dialog.js";
import { controls, html, link, note, toned, update } from "../lib/dom.js";
import { Form, submitButton } from "../lib/form.js";
import { count, delay, number, percent, sentence } from "../lib/format.js";
import { mayWrite } from "../lib/session.js";
import { table } from "../lib/table.js";
import { addNode, handOver, promoteNode, removeNode } from "./node-changes.js";

const MAX_ANCHORS = 20;

/** @param {Member} member */
function progress({ problem, snapshot_progress, lag_entries }) {
  if (problem) return toned("unknown", "faint");
  if (snapshot_progress !== undefined)
    return toned(`has ${percent(snapshot_progress)} of a snapshot`, "warn");
  if (lag_entries) return toned(`${count(lag_entries, "entry", "entries")} behind`, "warn");
  return toned("up to date", "good");
}

/** @param {Member} member */
function contact({ problem }) {
  if (!problem) return toned("answers", "good");
  return toned(`does not answer: ${problem.replace(/ \(os error \d+\)/, "")}`, "bad");
}

/** @param {Health["leader"]} leader */
function members(leader) {
  const duty = (/** @type {Member} */ it) => {
    if (it.id === leader.id) return leader.leader ? "leader" : "leader, with no majority";
    if (!it.voter) return "learner";
    return it.problem ? "voter" : "follower";
  };
  const buttons = (/** @type {Member} */ { id, voter, problem }) => [
    !voter && !problem && action("Promote", () => promoteNode(id), `node ${id}`),
    voter &&
      !problem &&
      id !== leader.id &&
      action("Hand over", () => handOver(id), `to node ${id}`),
    action("Remove", () => removeNode(id), `node ${id}`),
  ];
  return [
    table({
      name: "Controllers",
      rows: leader.members,
      key: (it) => `${it.id} ${duty(it)} ${it.problem === ""}`,
      columns: {
        Node: (it) => String(it.id),
        Address: (it) => it.address,
        Duty: duty,
        Contact: contact,
        Log: progress,
        Version: (it) => number(it.version),
        "Clock ahead by": (it) => delay(it.clock_offset_us, 0),
        Actions: mayWrite() && buttons,
      },
    }),
    note(
      `Term ${leader.term}, entry ${number(leader.applied_index)}, cluster version ${leader.cluster_version || 1}.`,
    ),
  ];
}

/** @param {Health["anchors"]} anchors */
function troubledAnchors(anchors) {
  const troubled = anchors.filter(
    (it) => (it.ever_connected && !it.connected) || it.unconfirmed > 0,
  );
  const connected = anchors.filter((it) => it.connected).length;
  return [
    html("h2", {}, "Anchors"),
    note(
      `${number(connected)} of ${number(anchors.length)} are connected. `,
      link("#exchanges", "Exchanges"),
      " lists them all.",
    ),
    table({
      name: "Anchors that are away or behind",
      rows: troubled.slice(0, MAX_ANCHORS),
      columns: {
        Exchange: (it) => it.ixp,
        Anchor: (it) => (it.connected ? toned("connected", "good") : toned("away", "bad")),
        "Unconfirmed changes": (it) => number(it.unconfirmed),
      },
    }),
    troubled.length > MAX_ANCHORS &&
      note(`These are ${MAX_ANCHORS} of the ${number(troubled.length)} that are away or behind.`),
  ];
}

/** @param {Health["faults"]} faults */
function faultyPathlets(faults) {
  return [
    html("h2", {}, "Faulty pathlets"),
    table({
      name: "Faulty pathlets",
      rows: faults,
      columns: {
        Pathlet: (it) => it.pathlet_id,
        Fault: (it) =>
          toned(it.slow_latency_us ? `slow: ${delay(it.slow_latency_us)}` : "down", "bad"),
      },
      ifEmpty: ["No pathlet has a fault."],
    }),
  ];
}

function auditForm() {
  const result = html("div", { role: "status" });
  const form = new Form([], async () => {
    update(result);
    const { reservations, violations, switches_checked, switches_away } =
      await call("GET /v1/audit");
    const checked = `${count(reservations, "reservation")} and ${count(switches_checked, "switch", "switches")} were checked.`;
    const away = switches_away.length > 0 && ` These are away: ${switches_away.join(", ")}.`;
    const verdict =
      violations.length > 0
        ? toned("Something is wrong.", "bad")
        : toned("Nothing is wrong.", "good");
    const list = html("ul", {}, ...violations.map((it) => html("li", {}, it)));
    update(result, html("p", {}, verdict, ` ${checked}`, away), violations.length > 0 && list);
  });
  const help = note("The audit works every booking out again, and asks each switch what it holds.");
  return form.layout(
    html("h2", {}, "Audit"),
    help,
    form.buttons(submitButton("Run the audit")),
    result,
  );
}

/** @returns {View} */
export function nodes() {
  const body = html("div");

  async function refresh() {
    const [health, { problem }] = await Promise.all([call("GET /v1/health"), call("GET /v1/time")]);
    update(
      body,
      problem && html("p", { class: "bad" }, sentence(problem)),
      ...members(health.leader),
      ...troubledAnchors(health.anchors),
      ...faultyPathlets(health.faults),
    );
  }

  return { nodes: [controls(action("Add a node", addNode)), body, auditForm()], refresh };
}
