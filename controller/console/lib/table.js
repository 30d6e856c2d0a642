// Tables. On a narrow screen, each row becomes a card.

import { addressWith, parameter } from "./address.js";
import { controls, html, link } from "./dom.js";

/**
 * What stands in place of a table with no rows. It should say what to do.
 * @param {...Child} children
 */
export function empty(...children) {
  return html("p", { class: "empty" }, ...children);
}

/**
 * @template Row
 * @param {object} parts
 * @param {string} parts.name for screen readers
 * @param {Row[]} parts.rows
 * @param {Record<string, ((row: Row) => Child | Child[]) | false>} parts.columns by their headings
 * @param {(row: Row) => string | number} [parts.key] keeps the focus on a row when others come or go
 * @param {Child[]} [parts.ifEmpty]
 */
export function table({ name, rows, columns, key, ifEmpty }) {
  if (rows.length === 0) return ifEmpty && empty(...ifEmpty);
  const shown = Object.entries(columns).flatMap(([heading, cell]) =>
    cell ? [{ heading, cell }] : [],
  );
  const head = html("tr", {}, ...shown.map(({ heading }) => html("th", { scope: "col" }, heading)));
  const body = rows.map((row) => {
    const cells = shown.map(({ heading, cell }) => {
      const content = html("div", {}, ...[cell(row)].flat());
      return html("td", { "data-heading": heading }, content.hasChildNodes() && content);
    });
    return html("tr", { "data-key": key?.(row) }, ...cells);
  });
  return html(
    "div",
    { class: "table", tabindex: 0, "data-key": name },
    html("table", { "aria-label": name }, html("thead", {}, head), html("tbody", {}, ...body)),
  );
}

/**
 * Links to the first and the next page of a list.
 * @param {string | number | undefined} next the value of the parameter for the next page, if there is one
 * @param {string} name the parameter
 */
export function pager(next, name = "page") {
  const toFirst = parameter(name) && link(addressWith({ [name]: "" }), "First page");
  const toNext = next ? link(addressWith({ [name]: next }), "Next page") : "";
  return (toFirst || toNext) && controls(toFirst, toNext);
}

/**
 * A share, as a bar and in figures.
 * @param {number} part
 * @param {number} whole
 */
export function share(part, whole) {
  const value = whole > 0 ? part / whole : 0;
  const percent = value.toLocaleString("en", { style: "percent", maximumFractionDigits: 1 });
  return html("span", { class: "share" }, html("meter", { value, "aria-hidden": "true" }), percent);
}
