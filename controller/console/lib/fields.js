// The inputs of forms. Each reads its own text, and shows its own problem.

import { html, update } from "./dom.js";
import { time } from "./format.js";
import * as parse from "./parse.js";

/**
 * @typedef {object} Options
 * @property {string | number} [value] the text at the start
 * @property {string} [hint] shown below it
 * @property {string} [example] shown in it while it is empty
 * @property {string} [list] the id of a datalist
 * @property {string} [emptyWord] means the same as no text, as "never" does for an end
 * @property {string[]} [otherNames] by which the API's errors may also name it
 * @property {string} [type]
 * @property {boolean} [required]
 * @property {boolean} [wide] it takes more room than others
 */

let fieldCount = 0;

export class FieldError extends Error {
  /**
   * @param {Field<unknown>} field
   * @param {string} message
   */
  constructor(field, message) {
    super(message);
    this.field = field;
  }
}

/** @template Value */
export class Field {
  #parse;
  #emptyWord;
  #problem = html("small", { class: "bad" });

  /**
   * @param {string} name as in the API and in the page's address
   * @param {string} label
   * @param {HTMLInputElement | HTMLSelectElement} input
   * @param {(text: string) => Value} parse
   * @param {Options} options
   */
  constructor(name, label, input, parse, options) {
    const { value, hint, required, wide, emptyWord, otherNames = [] } = options;
    const id = `field-${++fieldCount}`;
    this.name = name;
    this.apiNames = [name, ...otherNames];
    this.input = input;
    this.#emptyWord = emptyWord;
    this.#parse = parse;
    input.id = id;
    input.setAttribute("aria-describedby", `${id}-about`);
    if (required) input.ariaRequired = "true";
    if (value !== undefined) this.text = String(value);
    this.firstText = this.text;
    input.addEventListener("input", () => this.showProblem(""));
    this.about = html("div", { id: `${id}-about` }, this.#problem, hint && html("small", {}, hint));
    this.node = html(
      "div",
      { class: `field ${input.type} ${wide ? "wide" : ""}` },
      html("label", { for: id }, label),
      input,
      this.about,
    );
  }

  /** A box that is ticked has the text "yes". */
  get text() {
    if (this.#box) return this.#box.checked ? "yes" : "";
    return this.input.value.trim();
  }

  set text(text) {
    if (this.#box) this.#box.checked = text === "yes";
    else this.input.value = text;
    if (this.input instanceof HTMLSelectElement && this.input.selectedIndex < 0) {
      this.input.selectedIndex = 0;
    }
  }

  get #box() {
    const { input } = this;
    return input instanceof HTMLInputElement && input.type === "checkbox" ? input : null;
  }

  get isChanged() {
    return this.text !== this.firstText;
  }

  get isEmpty() {
    return this.text === "" || this.text.toLowerCase() === this.#emptyWord;
  }

  /** The user has taken its value away. */
  get isCleared() {
    return this.isChanged && this.isEmpty;
  }

  /** Its value, unless it is empty or hidden. */
  read() {
    if (this.isEmpty || this.node.hidden) return undefined;
    try {
      return this.#parse(this.text);
    } catch (error) {
      // The problem may be that of another field, on which this one depends.
      if (error instanceof FieldError) throw error;
      throw new FieldError(this, /** @type {Error} */ (error).message);
    }
  }

  /** Its value, which must be there. */
  need() {
    const value = this.read();
    if (value === undefined) throw new FieldError(this, "this is needed");
    return value;
  }

  /**
   * Its value if the user has changed it.
   * @param {Value} [ifCleared] without this, it may not be left empty
   */
  change(ifCleared) {
    if (!this.isChanged) return undefined;
    return ifCleared === undefined ? this.need() : (this.read() ?? ifCleared);
  }

  /** @param {string} text */
  showProblem(text) {
    update(this.#problem, text);
    this.input.ariaInvalid = text ? "true" : null;
  }
}

/**
 * @template Value
 * @param {string} name
 * @param {string} label
 * @param {(text: string) => Value} parse
 * @param {Options} options
 */
export function field(name, label, parse, options = {}) {
  const { type = "text", example: placeholder, list } = options;
  const asTyped = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };
  const input = html("input", { type, placeholder, list, ...asTyped });
  return new Field(name, label, input, parse, options);
}

/**
 * @param {string} name
 * @param {string} label
 * @param {Options} options
 */
export function textField(name, label, options = {}) {
  return field(name, label, String, options);
}

/**
 * A field for a time. While the user types, it shows the time that it reads.
 * @param {string} name
 * @param {string} label
 * @param {Options & { from?: () => number | undefined }} options with `from`, it also takes a duration,
 *   which counts from that time, or from now if there is none
 */
export function timeField(name, label, { from, ...options } = {}) {
  const made = field(name, label, from ? (text) => parse.end(text, from) : parse.time, options);
  const reading = html("small");
  made.about.prepend(reading);

  function showReading() {
    try {
      const read = made.isChanged && time(made.read());
      update(reading, read && read !== made.text && `That is ${read}.`);
    } catch {
      // The problem is shown when the form is sent. The text may not be finished yet.
      update(reading);
    }
  }

  made.input.addEventListener("input", () => {
    showReading();
    // A duration moves with the start, which is another field of the form.
    made.input.form?.addEventListener("input", showReading);
  });
  return made;
}

/**
 * The options of a time field for the end of something that is booked already.
 * @param {number | undefined} start
 * @param {string} ifEmpty says what no text means
 */
export function endAfter(start, ifEmpty) {
  const isAhead = start !== undefined && start > 1000 * Date.now();
  return {
    from: () => (isAhead ? start : undefined),
    example: "2030-01-31 04:00 or 2h",
    hint: `A time, or a duration from ${isAhead ? "its start" : "now"}. ${ifEmpty}`,
    emptyWord: "never",
  };
}

/**
 * @param {string} name
 * @param {string} label
 * @param {Options} options
 */
export function checkbox(name, label, options = {}) {
  return new Field(name, label, html("input", { type: "checkbox" }), () => true, options);
}

/**
 * @param {string} name
 * @param {string} label
 * @param {Record<string, string>} choices the words for each value
 * @param {Options} options
 */
export function choice(name, label, choices, options = {}) {
  const all = Object.entries(choices).map(([value, words]) => html("option", { value }, words));
  return new Field(name, label, html("select", {}, ...all), String, options);
}

/**
 * @param {string} name
 * @param {string} label
 * @param {Options} options
 */
export function fileField(name, label, options = {}) {
  const input = html("input", { type: "file" });
  return new Field(name, label, input, () => /** @type {FileList} */ (input.files)[0], options);
}

/** @param {...Field<unknown>} fields */
export function grid(...fields) {
  return html("div", { class: "fields" }, ...fields.map((it) => it.node));
}

/**
 * Fields that most people do not need. They are folded away, unless one is filled in.
 * @param {string} title
 * @param {...Field<unknown>} fields
 */
export function folded(title, ...fields) {
  const open = fields.some((it) => it.isChanged);
  return html("details", { open }, html("summary", {}, title), grid(...fields));
}
