// Uploads a file of pathlets, access or exchanges. Nothing is stored before the user has seen the preview.

import { html, note, update } from "../lib/dom.js";
import { choice, fileField, grid } from "../lib/fields.js";
import { keptInAddress } from "../lib/filters.js";
import { Form, submitButton } from "../lib/form.js";
import { announce } from "../lib/news.js";
import { isOperator, mayWrite } from "../lib/session.js";
import { TABLE_HINT, readTable, remarks } from "./read-table.js";
import { addAccess, addExchanges, addPathlets, syncPathlets } from "./upload-plans.js";

const PATHLET_COLUMNS = {
  needed: "id, asn, from, to, bandwidth_mbps, latency_ms",
  optional:
    "price_per_mbps, price_steps, price_discount, billed_on, risk_groups, mtu, start, end, from_handoff, to_handoff, tunnel_from, tunnel_to, dscp",
};

/**
 * @typedef {import("./upload-plans.js").Plan} Plan
 * @type {Record<string, { words: string, kind: "pathlets" | "access" | "exchanges", needed: string, optional?: string, plan: (read: ReadTable) => Plan | Promise<Plan> }>}
 */
const UPLOADS = {
  pathlets: {
    words: "Pathlets to add",
    kind: "pathlets",
    ...PATHLET_COLUMNS,
    plan: (read) => addPathlets(read.pathlets),
  },
  sync: {
    words: "All pathlets of an ISP",
    kind: "pathlets",
    ...PATHLET_COLUMNS,
    plan: (read) => syncPathlets(read.pathlets),
  },
  access: {
    words: "Access pathlets",
    kind: "access",
    needed: "prefix, asn, ixp, latency_ms",
    optional: "handoff",
    plan: (read) => addAccess(read.access),
  },
  exchanges: {
    words: "Exchanges",
    kind: "exchanges",
    needed: "id, name, latitude, longitude",
    plan: (read) => addExchanges(read.exchanges),
  },
};

/** @returns {View} */
export function upload() {
  const allowed = Object.entries(UPLOADS).filter(([name]) => name !== "exchanges" || isOperator());
  const choices = Object.fromEntries(allowed.map(([name, { words }]) => [name, words]));
  const holds = keptInAddress(choice("holds", "The file holds", choices));
  const file = fileField("content", "File", { hint: TABLE_HINT });
  const help = html("div");
  const result = html("div");
  /** Counts the changes of the fields. A preview is shown only if none came while it was made. */
  let edits = 0;

  function startAgain() {
    const { needed, optional } = UPLOADS[holds.text];
    edits += 1;
    update(result);
    update(
      help,
      holds.text === "sync" &&
        note("Pathlets that differ are changed, and those that the file lacks are withdrawn."),
      note("Columns: ", html("code", {}, needed), ".", optional && ` Optional: ${optional}.`),
    );
  }

  /** @param {Plan} plan */
  async function store(plan) {
    announce(await plan.run());
    file.text = "";
    startAgain();
    file.input.focus();
  }

  async function preview() {
    const asked = edits;
    const { kind, plan: makePlan } = UPLOADS[holds.text];
    const read = await readTable(file, kind);
    const isSound = read.problems.length === 0;
    if (isSound && read[kind].length === 0)
      throw new Error("the file has no rows below its header");
    const plan = isSound ? await makePlan(read) : null;
    if (asked !== edits) return;
    const button = plan && mayWrite() && form.button(plan.confirm, () => store(plan));
    if (button) button.classList.add("primary");
    const heading = html("h2", { tabindex: -1 }, "Preview");
    result.replaceChildren();
    update(
      result,
      heading,
      ...remarks(read),
      ...(plan?.preview ?? []),
      button && html("p", {}, button),
    );
    heading.focus();
  }

  const form = new Form([holds, file], preview);
  form.layout(grid(holds, file), help, form.buttons(submitButton("Preview")));
  form.node.classList.add("card");
  form.node.addEventListener("input", startAgain);
  // Otherwise a corrected file of the same name would not count as a change.
  file.input.addEventListener("click", () => {
    file.text = "";
    startAgain();
  });
  startAgain();
  return { nodes: [form.node, result] };
}
