// Tokens, for scripts and for logging in.

import { parameter } from "../lib/address.js";
import { call } from "../lib/api.js";
import { action } from "../lib/dialog.js";
import { controls, html, note, toned, update } from "../lib/dom.js";
import { checkbox, field, textField } from "../lib/fields.js";
import { filter, filterValue } from "../lib/filters.js";
import { moment, time } from "../lib/format.js";
import * as parse from "../lib/parse.js";
import { isOperator, mayWrite, session } from "../lib/session.js";
import { pager, table } from "../lib/table.js";

const PAGE_SIZE = 100;

/**
 * @param {Element} place where the secret is shown
 * @returns {Question}
 */
function createToken(place) {
  const identity = textField("identity", "Identity", {
    value: parameter("identity") || session()?.identity,
    hint: "Like client:acme, isp:64512 or operator:noc.",
  });
  identity.node.hidden = !isOperator();
  const purpose = textField("note", "Note", { hint: "What it is for." });
  const lifetime = field("lifetime_us", "Lifetime", parse.duration, { value: "90 days" });
  const readOnly = checkbox("read_only", "It may only read");
  return {
    title: "Make a token",
    fields: [identity, purpose, lifetime, readOnly],
    confirm: "Make the token",
    async run() {
      const { token, details } = await call("POST /v1/tokens", {
        identity: identity.read(),
        note: purpose.read(),
        lifetime_us: lifetime.read(),
        read_only: readOnly.read(),
      });
      const words = `Copy the token for ${details.identity} now. It is never shown again.`;
      const secret = html("output", { class: "secret", "aria-label": "New token" }, token);
      update(place, html("div", { class: "card" }, html("p", {}, words), secret));
      return `The token is made. It expires at ${time(details.expires_unix_us)}.`;
    },
  };
}

/**
 * @param {Token} token
 * @returns {Question}
 */
function revokeToken({ id, identity }) {
  return {
    title: `Revoke token ${id} of ${identity}`,
    text: "It stops working at once, and so do the tokens that were made with it.",
    confirm: "Revoke",
    async run() {
      await call("DELETE /v1/tokens/{id}", { id });
      return "The token is revoked.";
    },
  };
}

/** @returns {View} */
export function tokens() {
  const created = html("div");
  const list = html("div");
  const owner = filter(
    field("identity", "Of identity", parse.identity, { type: "search", example: "any" }),
  );
  owner.node.hidden = !isOperator();

  async function refresh() {
    const asked = {
      identity: filterValue(owner),
      page_size: PAGE_SIZE,
      page_token: parameter("page"),
    };
    const { tokens, next_page_token } = await call("GET /v1/tokens", asked);
    const isRevoked = (/** @type {Token} */ it) => it.revoked_unix_us !== undefined;
    update(
      list,
      table({
        name: "Tokens",
        rows: tokens,
        key: (it) => it.id,
        columns: {
          Token: (it) => String(it.id),
          Identity: isOperator() && ((it) => it.identity),
          Note: (it) => it.note,
          May: (it) => (it.read_only ? "only read" : "read and write"),
          "Made by": (it) => it.creator,
          Expires: (it) => (isRevoked(it) ? toned("revoked", "bad") : moment(it.expires_unix_us)),
          Actions:
            mayWrite() &&
            ((it) => !isRevoked(it) && action("Revoke", () => revokeToken(it), `token ${it.id}`)),
        },
        ifEmpty: ["There are no tokens. Make one for a script, or to log in without a link."],
      }),
      pager(next_page_token),
    );
  }

  const help = note(
    "A script sends its token as ",
    html("code", {}, "Authorization: Bearer TOKEN"),
    ". A token also logs you in here.",
  );
  return {
    nodes: [
      controls(
        owner.node,
        action("Make a token", () => createToken(created)),
      ),
      created,
      list,
      help,
    ],
    refresh,
  };
}
