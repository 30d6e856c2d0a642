// Uploads a file of pathlets, access or exchanges. Nothing is stored before the user has seen the preview.

import { unansweredWrite } from "../lib/api.js";
import { outdatedNote } from "../lib/dialog.js";
import { html, note, textOf, update } from "../lib/dom.js";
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
 * An absent column takes its default, so a misnamed price would make every pathlet of the ISP free.
 * @param {ReadTable} read
 * @returns {Unfit | undefined}
 */
function misnamedColumns({ warnings }) {
  const guesses = warnings.join().matchAll(/("[^"]*") \(did you mean "(\w+)"\?\)/g);
  const problems = [...guesses].map(
    ([, written, meant]) =>
      `If the column ${written} is meant as ${meant}, rename it. Otherwise remove it.`,
  );
  return problems.length > 0 ? { problems } : undefined;
}

/**
 * @typedef {import("./upload-plans.js").Plan} Plan
 * @typedef {import("./upload-plans.js").Unfit} Unfit
 * @type {Record<string, { words: string, kind: "pathlets" | "access" | "exchanges", needed: string, optional?: string, plan: (read: ReadTable) => Promise<Plan | Unfit> }>}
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
    plan: async (read) => misnamedColumns(read) ?? syncPathlets(read.pathlets),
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

  async function preview() {
    const asked = edits;
    const { kind, plan: makePlan } = UPLOADS[holds.text];
    const read = await readTable(file, kind);
    const isSound = read.problems.length === 0;
    if (isSound && read[kind].length === 0)
      throw new Error("the file has no rows below its header");
    const made = isSound ? await makePlan(read) : read;
    if (asked === edits) show(read, made);
  }

  /**
   * Makes the plan once more, and stores the file only if it still does what the user has seen.
   * @param {ReadTable} read
   * @param {Plan} plan
   */
  function storing(read, plan) {
    const seen = textOf(plan.preview);
    /** After a write with no answer, a new plan might show the file as stored already. */
    let isUnanswered = false;
    return async () => {
      const asked = edits;
      const fresh = isUnanswered ? null : await UPLOADS[holds.text].plan(read);
      if (asked !== edits) return;
      if (fresh && ("problems" in fresh || textOf(fresh.preview) !== seen)) {
        return show(read, fresh, outdatedNote());
      }
      announce(await plan.run().finally(() => (isUnanswered = unansweredWrite() !== null)));
      file.text = "";
      startAgain();
      file.input.focus();
    };
  }

  /**
   * @param {ReadTable} read
   * @param {Plan | Unfit} made
   * @param {Child} [remark]
   */
  function show(read, made, remark) {
    const plan = "problems" in made ? null : made;
    const problems = "problems" in made ? made.problems : [];
    const button = plan && mayWrite() && form.button(plan.confirm, storing(read, plan));
    if (button) button.classList.add("primary");
    const heading = html("h2", { tabindex: -1 }, "Preview");
    result.replaceChildren();
    update(
      result,
      heading,
      remark,
      ...remarks({ ...read, problems }),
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
