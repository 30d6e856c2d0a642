// Runs what a form asks for, once at a time, and shows each problem beside its cause.

import { ApiError } from "./api.js";
import { html, toned, update } from "./dom.js";
import { FieldError } from "./fields.js";
import { sentence } from "./format.js";

/** @param {string} text */
export function submitButton(text) {
  return html("button", { class: "primary" }, text);
}

export class Form {
  #fields;
  #isBusy = false;
  #status = html("div", { role: "alert", class: "outcome" });

  /**
   * @param {Field<unknown>[]} fields
   * @param {() => Promise<void>} submit
   */
  constructor(fields, submit) {
    this.#fields = fields;
    this.node = html("form", { novalidate: true });
    this.node.addEventListener("submit", (event) => {
      event.preventDefault();
      this.run(submit);
    });
  }

  /** Fills the form, and returns its element. @param {...Child} children */
  layout(...children) {
    this.node.append(...children.flatMap((child) => child || []));
    return this.node;
  }

  /** The row of buttons, with the place for problems that belong to no field. @param {...Child} all */
  buttons(...all) {
    return html("div", {}, this.#status, html("div", { class: "controls" }, ...all));
  }

  /**
   * A button that does other work than the form's own.
   * @param {string} text
   * @param {() => Promise<void>} work
   */
  button(text, work) {
    return html("button", { type: "button", click: () => this.run(work) }, text);
  }

  /** @param {() => Promise<void>} work */
  async run(work) {
    if (this.#isBusy) return;
    this.#isBusy = true;
    this.node.classList.add("working");
    update(this.#status);
    this.#fields.forEach((field) => field.showProblem(""));
    try {
      await work();
    } catch (error) {
      this.#showProblem(/** @type {Error} */ (error));
    } finally {
      this.#isBusy = false;
      this.node.classList.remove("working");
    }
  }

  /**
   * The field that the controller's error is about. Of several that make one value, it is the last
   * that the user has changed.
   * @param {ApiError} error
   */
  #fieldOf({ field: path, status, message }) {
    const shown = this.#fields.filter((it) => !it.node.hidden);
    if (!path) {
      // An error about a thing that does not exist names no field, but it quotes the text.
      const missing = status === 404 && /"([^"]+)"/.exec(message)?.[1];
      const holders = shown.filter((it) => missing && it.text.split(/[\s,;|]+/).includes(missing));
      return holders.length === 1 ? holders[0] : undefined;
    }
    for (const name of [path, ...path.split(".").reverse()]) {
      const named = shown.filter((it) => it.apiNames.includes(name));
      if (named.length > 0) return named.findLast((it) => it.isChanged) ?? named[0];
    }
    return undefined;
  }

  /** @param {Error} error */
  #showProblem(error) {
    const named = error instanceof ApiError ? this.#fieldOf(error) : undefined;
    const field = error instanceof FieldError ? error.field : named;
    // A form sends one item, and a field's label stands in place of its name in the API.
    const text = error instanceof ApiError ? error.message.replace(/^item 0: /, "") : error.message;
    if (!field) {
      update(this.#status, html("p", {}, toned(sentence(text), "bad")));
      this.#status.scrollIntoView({ block: "nearest" });
      return;
    }
    field.showProblem(sentence(named ? text.replace(/^[\w.]+: /, "") : text));
    field.node.closest("details")?.setAttribute("open", "");
    field.input.focus();
  }
}
