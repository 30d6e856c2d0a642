// Builds elements. Text only ever becomes a text node, so no name can become markup.

/** @typedef {Record<string, string | number | EventListener>} Attributes */

/**
 * @template {Element} Made
 * @param {Made} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, String(value));
  }
  element.append(...children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {...Child} children
 */
export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {...Child} children
 */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Gives an element new content if that differs, and keeps the keyboard where it was.
 * @param {Element} parent
 * @param {...Child} children
 */
export function update(parent, ...children) {
  const fresh = /** @type {Element} */ (parent.cloneNode());
  fresh.append(...children);
  if (fresh.isEqualNode(parent)) return;
  const focused = parent.contains(document.activeElement) ? document.activeElement : null;
  parent.replaceChildren(...fresh.childNodes);
  const twin = [...parent.querySelectorAll("a, button")].find((it) => it.isEqualNode(focused));
  if (twin instanceof HTMLElement) twin.focus({ preventScroll: true });
}

/** @param {string} text */
export function note(text) {
  return html("p", { class: "faint" }, text);
}

/**
 * @param {Child[]} header
 * @param {Child[][]} rows
 * @param {string} ifEmpty
 */
export function table(header, rows, ifEmpty = "None.") {
  if (rows.length === 0) return note(ifEmpty);
  const head = html("tr", {}, ...header.map((name) => html("th", { scope: "col" }, name)));
  const body = rows.map((row) => html("tr", {}, ...row.map((cell) => html("td", {}, cell))));
  return html(
    "div",
    { class: "table" },
    html("table", {}, html("thead", {}, head), html("tbody", {}, ...body)),
  );
}

/**
 * @param {string} name
 * @param {HTMLElement} control
 */
export function labelled(name, control) {
  return html("label", {}, name, control);
}

/**
 * @param {string} text
 * @param {"good" | "warn" | "bad" | "faint"} tone
 */
export function toned(text, tone) {
  return html("span", { class: tone }, text);
}

/**
 * A handler that shows its failure in `place`.
 * @param {Element} place
 * @param {() => Promise<void>} work
 * @returns {EventListener}
 */
export function attempt(place, work) {
  return (event) => {
    event.preventDefault();
    update(place);
    work().catch((error) => update(place, toned(error.message, "bad")));
  };
}
