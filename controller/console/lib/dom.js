// Builds elements. Text only ever becomes a text node, so no name can become markup.

/**
 * A function handles the event of that name. An attribute that is false or undefined is left out.
 * @typedef {Record<string, string | number | boolean | undefined | EventListener>} Attributes
 */

/** @type {WeakMap<Node, Record<string, EventListener>>} */
const handlersOf = new WeakMap();

/** @param {Child[]} children */
function present(children) {
  return children.flatMap((child) => child || []);
}

/**
 * @template {Element} Made
 * @param {Made} made
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function fill(made, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") {
      handlersOf.set(made, { ...handlersOf.get(made), [name]: value });
      made.addEventListener(name, (event) => handlersOf.get(made)?.[name]?.(event));
    } else if (value !== false && value !== undefined) {
      made.setAttribute(name, value === true ? "" : String(value));
    }
  }
  made.append(...present(children));
  return made;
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

/** One of the fixed elements of index.html. @param {string} selector */
export function element(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

/**
 * Makes an element's content equal to `children`, and keeps each node that can stay. So the focus, a
 * selection and a scrolled table survive a refresh. A node with a `data-key` stays only for that key.
 * The children may be copied, so none may hold a form's input.
 * @param {Element} parent
 * @param {...Child} children
 */
export function update(parent, ...children) {
  const fresh = present(children).map((it) => (typeof it === "string" ? new Text(it) : it));
  updateChildren(parent, fresh);
}

/** Nodes of one kind can stand for each other. @param {Node} node */
function kindOf(node) {
  const key = node instanceof Element ? node.getAttribute("data-key") : null;
  return `${node.nodeName} ${Object.keys(handlersOf.get(node) ?? {})} ${key}`;
}

/**
 * @param {Element} parent
 * @param {Node[]} fresh
 */
function updateChildren(parent, fresh) {
  const wanted = new Set(fresh.map(kindOf));
  for (const old of [...parent.childNodes]) {
    if (!wanted.has(kindOf(old))) old.remove();
  }
  let old = parent.firstChild;
  for (const node of fresh) {
    if (old && kindOf(old) === kindOf(node)) {
      updateNode(old, node);
      old = old.nextSibling;
    } else {
      parent.insertBefore(node, old);
    }
  }
  while (parent.childNodes.length > fresh.length) parent.lastChild?.remove();
}

/**
 * @param {Node} old
 * @param {Node} fresh
 */
function updateNode(old, fresh) {
  if (!(old instanceof Element && fresh instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  handlersOf.set(old, handlersOf.get(fresh) ?? {});
  updateChildren(old, [...fresh.childNodes]);
}

/** What a reader would see of them. @param {Child[]} children */
export function textOf(children) {
  return present(children)
    .map((it) => (typeof it === "string" ? it : it.textContent))
    .join("\n");
}

/** @param {...Child} children */
export function note(...children) {
  return html("p", { class: "faint" }, ...children);
}

/**
 * @param {string} text
 * @param {Tone} tone
 */
export function toned(text, tone) {
  return html("span", { class: tone }, text);
}

/**
 * @param {string} href
 * @param {string} text
 */
export function link(href, text) {
  return html("a", { href }, text);
}

/** A row of filters and buttons. @param {...Child} children */
export function controls(...children) {
  return html("div", { class: "controls" }, ...children);
}

/**
 * Names with their values. Those with no value are left out.
 * @param {Record<string, Child>} all
 */
export function facts(all) {
  const given = Object.entries(all).filter(([, value]) => value);
  const rows = given.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]);
  return html("dl", {}, ...rows);
}
