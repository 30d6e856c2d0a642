// Has the controller read a file, so that it means the same as on the command line.

import { call } from "../lib/api.js";
import { html } from "../lib/dom.js";
import { FieldError } from "../lib/fields.js";

const MAX_BYTES = 2 << 20;
export const TABLE_HINT = "CSV, .xlsx or .ods, up to 2 MiB and 20,000 rows.";

/**
 * @param {File} file
 * @returns {Promise<string>}
 */
function base64(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(String(reader.result).split(";base64,")[1] ?? "");
    reader.onerror = () => reject(new Error("the file has changed or is gone; choose it again"));
    reader.readAsDataURL(file);
  });
}

/**
 * @param {Field<File>} field
 * @param {string} kind "pathlets", "access" or "exchanges"
 */
export async function readTable(field, kind) {
  const file = field.need();
  if (file.size > MAX_BYTES) {
    throw new FieldError(field, "the file is larger than 2 MiB; split it, or use the command line");
  }
  const content = await base64(file);
  return call("POST /v1/tables", { kind: `KIND_${kind.toUpperCase()}`, name: file.name, content });
}

/** The problems and warnings of a file. @param {ReadTable} read */
export function remarks({ problems, warnings }) {
  const list = (
    /** @type {string} */ name,
    /** @type {string[]} */ lines,
    /** @type {Tone} */ tone,
  ) =>
    lines.length > 0 &&
    html("ul", { class: tone, "aria-label": name }, ...lines.map((it) => html("li", {}, it)));
  return [
    problems.length > 0 &&
      html("p", {}, "Nothing is stored. Correct the file, and choose it again."),
    list("Problems", problems, "bad"),
    list("Warnings", warnings, "warn"),
  ];
}
