// Tells the user what an action has done.

import { element, update } from "./dom.js";

const SHOWN_MS = 15_000;

let timer = 0;

/** @param {string} text */
export function announce(text) {
  clearTimeout(timer);
  update(element("#news"), text);
  timer = setTimeout(() => update(element("#news")), SHOWN_MS);
}
