// Fields whose text is part of the page's address, so that a link or a reload brings it back.

import { currentAddress, setParameters } from "./address.js";
import { FieldError } from "./fields.js";
import { sentence } from "./format.js";
import { refreshNow } from "./refresh.js";

/**
 * @template {Field<unknown>} Kept
 * @param {Kept} field
 */
export function keptInAddress(field) {
  const saved = currentAddress().parameters.get(field.name);
  if (saved !== null) field.text = saved;
  field.input.addEventListener("input", () => {
    setParameters({ [field.name]: field.isChanged ? field.text : "" });
  });
  return field;
}

/**
 * Such a field that narrows a list. A change goes back to the list's first page.
 * @template {Field<unknown>} Filter
 * @param {Filter} field
 */
export function filter(field) {
  keptInAddress(field).input.addEventListener("input", () => {
    setParameters({ page: "" });
    refreshNow();
  });
  return field;
}

/**
 * A filter's value. One that cannot be read shows why, and filters nothing.
 * @template Value
 * @param {Field<Value>} field
 */
export function filterValue(field) {
  try {
    return field.read();
  } catch (error) {
    if (!(error instanceof FieldError)) throw error;
    field.showProblem(sentence(error.message));
    return undefined;
  }
}

/**
 * Types into a field on the user's behalf.
 * @param {Field<unknown>} field
 * @param {string} text
 */
export function enter(field, text) {
  field.text = text;
  field.input.dispatchEvent(new Event("input", { bubbles: true }));
}
