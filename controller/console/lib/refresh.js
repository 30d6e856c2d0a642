// Keeps the page up to date. One refresh runs at a time, so an old answer never replaces a newer one.

import { ApiError } from "./api.js";
import { element, update } from "./dom.js";
import { sentence } from "./format.js";

const MIN_PAUSE_MS = 2000;
const MAX_PAUSE_MS = 30_000;
/** The pause is this many times as long as the refresh took, which spares a busy controller. */
const PAUSE_RATIO = 10;

/** @type {View | null} */
let shown = null;
let isAsked = false;
let endPause = () => {};

/** For when the user has changed something. */
export function refreshNow() {
  isAsked = true;
  endPause();
}

/** Returns what went wrong, or nothing. @param {View} view */
async function refresh(view) {
  try {
    await view.refresh?.();
    return "";
  } catch (error) {
    const mayPass = error instanceof ApiError && (error.isUncertain || error.status === 429);
    return sentence(/** @type {Error} */ (error).message) + (mayPass ? " Trying again." : "");
  }
}

/** Refreshes a view until another is shown. @param {View} view */
export async function keepFresh(view) {
  shown = view;
  refreshNow();
  update(element("#trouble"));
  element("main").ariaBusy = "true";
  let problem = "";
  while (view === shown) {
    const started = performance.now();
    if (isAsked || (!document.hidden && (!view.isStill || problem))) {
      isAsked = false;
      problem = await refresh(view);
    }
    if (view !== shown) return;
    update(element("#trouble"), problem);
    if (isAsked) continue;
    element("main").ariaBusy = "false";
    const pause = Math.max(MIN_PAUSE_MS, PAUSE_RATIO * (performance.now() - started));
    await new Promise((resolve) => {
      endPause = () => resolve(null);
      setTimeout(endPause, Math.min(pause, MAX_PAUSE_MS));
    });
  }
}
