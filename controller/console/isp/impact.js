// What a change to an offer does to reservations.

import { call } from "../lib/api.js";
import { html, toned } from "../lib/dom.js";
import { fates } from "../lib/format.js";

/** @param {Impact} impact */
function displaces({ moved, degraded, failed }) {
  return moved + degraded + failed > 0;
}

/** Before the change. @param {Impact} impact */
export function forecast(impact) {
  if (!displaces(impact)) return html("p", {}, "No reservation would be affected.");
  const { moved, degraded, failed } = impact;
  const text = fates({ "would fail": failed, "would lose a leg": degraded, "would move": moved });
  return html("p", {}, toned(text, failed > 0 ? "bad" : "warn"));
}

/**
 * After it.
 * @param {string} done
 * @param {Impact} impact
 */
export function outcome(done, impact) {
  if (!displaces(impact)) return done;
  const { moved, degraded, failed } = impact;
  return `${done} ${fates({ failed, "lost a leg": degraded, moved })}`;
}

/** @param {Fields} changes */
export async function previewImpact(changes) {
  return [forecast(await call("POST /v1/previews/impact", changes))];
}

/** Nothing, if no reservation is affected. @param {Fields} changes */
export async function warnOfImpact(changes) {
  const impact = await call("POST /v1/previews/impact", changes);
  return displaces(impact) ? [forecast(impact)] : [];
}
