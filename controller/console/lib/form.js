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

  /** @param {Error} error */
  #showProblem(error) {
    const apiName = error instanceof ApiError ? (error.field.split(".").at(-1) ?? "") : "";
    const named = this.#fields.find((it) => it.name === apiName && !it.node.hidden);
    const field = error instanceof FieldError ? error.field : named;
    if (!field) {
      update(this.#status, html("p", {}, toned(sentence(error.message), "bad")));
      this.#status.scrollIntoView({ block: "nearest" });
      return;
    }
    // The field's label stands in place of its name in the API.
    field.showProblem(sentence(named ? error.message.replace(/^[\w.]+: /, "") : error.message));
    field.node.closest("details")?.setAttribute("open", "");
    field.input.focus();
  }
}
