// Logging in, with a link from `cxp console` or with a token.

import { logInWithLink, logInWithToken } from "./lib/api.js";
import { html, note, toned } from "./lib/dom.js";
import { textField } from "./lib/fields.js";
import { Form, submitButton } from "./lib/form.js";
import { sentence } from "./lib/format.js";

/** A login link opens in a new tab, which is told the wanted page if it comes within this time. */
const WANTED_MS = 10 * 60_000;

function rememberWantedPage() {
  if (location.hash === "") return;
  const wanted = { hash: location.hash, until: Date.now() + WANTED_MS };
  localStorage.setItem("wanted", JSON.stringify(wanted));
}

function takeWantedPage() {
  const wanted = JSON.parse(localStorage.getItem("wanted") ?? "null");
  localStorage.removeItem("wanted");
  return wanted && Date.now() < wanted.until ? String(wanted.hash) : "";
}

/**
 * Takes the secret out of the address, and logs in. Returns the problem, if there is one.
 * @param {string} secret
 */
export async function logInByLink(secret) {
  history.replaceState(null, "", location.pathname + takeWantedPage());
  return logInWithLink(secret).then(
    () => "",
    (error) => String(error.message),
  );
}

/**
 * @param {string} reason
 * @param {() => void} onLogin
 * @returns {View}
 */
export function loginPage(reason, onLogin) {
  rememberWantedPage();
  const secret = textField("secret", "Token or login link", { type: "password", required: true });
  const form = new Form([secret], async () => {
    const [text, link] = secret.need().split("#login/");
    await (link ? logInWithLink(link) : logInWithToken(text.replace(/^Bearer\s+/i, "")));
    localStorage.removeItem("wanted");
    onLogin();
  });
  const command = html("code", {}, "cxp console");
  const card = html(
    "div",
    { class: "card narrow" },
    reason && html("p", {}, toned(sentence(reason), "bad")),
    form.layout(secret.node, form.buttons(submitButton("Log in"))),
    note(
      "The operator can make a token for you. If you have a profile, ",
      command,
      " prints a link.",
    ),
  );
  return { nodes: [card] };
}
