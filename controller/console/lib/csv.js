// Saves rows as a CSV file.

import { html } from "./dom.js";

/**
 * A name that someone else chose. A spreadsheet must not take it for a formula, a number or a date.
 * @param {string} name
 */
export function asText(name) {
  return /^\P{Alphabetic}/u.test(name) ? `'${name}` : name;
}

/** @param {string} text */
function cell(text) {
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/**
 * @param {string} name
 * @param {Record<string, string>[]} rows at least one, and all with the same columns. Names need `asText`
 */
export function saveCsv(name, rows) {
  const lines = [Object.keys(rows[0]), ...rows.map(Object.values)];
  const text = lines.map((line) => `${line.map(cell).join(",")}\n`).join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  html("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}
