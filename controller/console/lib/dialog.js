// Asks before a change. A dialog lies above the page, so a refresh never touches what is typed in it.

import { unansweredWrite } from "./api.js";
import { element, html, textOf, toned, update } from "./dom.js";
import { grid } from "./fields.js";
import { Form, submitButton } from "./form.js";
import { announce } from "./news.js";
import { refreshNow } from "./refresh.js";
import { mayWrite } from "./session.js";

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {string} [text]
 * @property {Field<unknown>[]} [fields]
 * @property {Child[]} [layout] absent: all the fields in a grid
 * @property {string} confirm the words on the button
 * @property {() => Promise<Child[]>} [preview] what the change would do. If that is anything, the user
 *   sees it first, and presses the button again. It is worked out once more then, and if it has
 *   changed, the user sees that first too
 * @property {string} [previewFirst] the words on the button until then
 * @property {() => Promise<string>} run makes the change, and says what it has done
 */

/**
 * @param {string} title
 * @param {(close: () => void) => Child} content
 */
export function openDialog(title, content) {
  const dialog = html("dialog", { "aria-labelledby": "dialog-title" });
  const heading = html("h2", { id: "dialog-title" }, title);
  dialog.append(
    html(
      "div",
      {},
      heading,
      content(() => dialog.close()),
    ),
  );
  dialog.addEventListener("close", () => {
    dialog.remove();
    // The button that opened it may be gone.
    if (document.activeElement === document.body) element("main").focus({ preventScroll: true });
  });
  announce("");
  document.body.append(dialog);
  dialog.showModal();
}

/** Stands above a preview that is no longer what the user has agreed to. */
export function outdatedNote() {
  const words = "Things have changed since the preview, so nothing was done. Read it again.";
  return html("p", {}, toned(words, "warn"));
}

/** @param {Question} question */
export function ask(question) {
  const { title, text, fields = [], layout = [grid(...fields)], confirm, preview, run } = question;
  const firstWords = question.previewFirst ?? confirm;
  const button = submitButton(firstWords);
  // A double click must not confirm a preview that its first click has brought up.
  button.addEventListener("click", (event) => event.detail > 1 && event.preventDefault());
  const previewed = html("div", { role: "status", class: "preview" });
  const typed = () => JSON.stringify(fields.map((field) => field.text));
  /** What the fields held for the preview that is shown. */
  let previewedFor = "";

  let previewedText = "";
  /** The change was sent as previewed and got no answer. A new preview might show it as done already. */
  let isUnanswered = false;

  /** Returns whether there is anything new for the user to read. */
  async function showPreview() {
    const asked = typed();
    const effects = (await preview?.()) ?? [];
    if (asked !== typed()) return true;
    const isSecondLook = previewedFor === asked;
    if (isSecondLook && textOf(effects) === previewedText) return false;
    previewedFor = asked;
    previewedText = textOf(effects);
    update(previewed, isSecondLook && effects.length > 0 && outdatedNote(), ...effects);
    update(button, confirm);
    return effects.length > 0;
  }

  openDialog(title, (close) => {
    const form = new Form(fields, async () => {
      if (!isUnanswered && (await showPreview())) return;
      const outcome = await run().finally(() => (isUnanswered = unansweredWrite() !== null));
      close();
      announce(outcome);
      refreshNow();
    });
    form.node.addEventListener("input", () => {
      previewedFor = "";
      isUnanswered = false;
      update(previewed);
      update(button, firstWords);
    });
    if (preview && fields.length === 0) form.run(async () => void (await showPreview()));
    const back = html("button", { type: "button", click: close }, "Back");
    return form.layout(
      text && html("p", {}, text),
      ...layout,
      previewed,
      form.buttons(button, back),
    );
  });
}

/**
 * A button that asks a question. A user who may only read does not get it.
 * @param {string} text
 * @param {() => Question} question
 * @param {string} [subject] what it acts on, for screen readers
 */
export function action(text, question, subject) {
  const click = () => ask(question());
  const label = subject && `${text} ${subject}`;
  return mayWrite() && html("button", { type: "button", "aria-label": label, click }, text);
}
