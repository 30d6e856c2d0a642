// The tenants, and what each may do.

import { address, parameter } from "../lib/address.js";
import { call } from "../lib/api.js";
import { action } from "../lib/dialog.js";
import { controls, html, link, update } from "../lib/dom.js";
import { moment, number, rate } from "../lib/format.js";
import { mayWrite } from "../lib/session.js";
import { pager, table } from "../lib/table.js";
import { revoke, setGrant, setLimits } from "./grant-changes.js";

const PAGE_SIZE = 100;
const NAMED_PREFIXES = 4;

/** @param {Grant} grant */
function somePrefixes({ prefixes }) {
  const more = prefixes.length - NAMED_PREFIXES;
  const named = prefixes.slice(0, NAMED_PREFIXES).join(", ") || "none";
  return more > 0 ? `${named} and ${number(more)} more` : named;
}

/** @param {Grant} grant */
function buttons(grant) {
  const { identity } = grant;
  return [
    action("Edit", () => setGrant(grant), identity),
    action("Limits", () => setLimits(grant), `of ${identity}`),
    action("Revoke", () => revoke(identity), identity),
    link(address("tokens", { identity }), "Tokens"),
  ];
}

/** @returns {View} */
export function grants() {
  const list = html("div");

  async function refresh() {
    const asked = { page_size: PAGE_SIZE, page_token: parameter("page") };
    const { grants, next_page_token } = await call("GET /v1/grants", asked);
    update(
      list,
      table({
        name: "Grants",
        rows: grants,
        key: (it) => it.identity,
        columns: {
          Identity: (it) => it.identity,
          Prefixes: somePrefixes,
          "Most reservations": (it) => number(it.max_reservations) || "default",
          "Most bandwidth": (it) => rate(it.max_bandwidth_kbps) || "default",
          "Last revoked": (it) => moment(it.revoked_unix_us),
          Actions: mayWrite() && buttons,
        },
        ifEmpty: [
          "There are no grants. Add one for each client and ISP, and then make a ",
          link("#tokens", "token"),
          " for it to log in with.",
        ],
      }),
      pager(next_page_token),
    );
  }

  const add = action("Add a grant", () => setGrant());
  return {
    nodes: [
      controls(
        add,
        action("Revoke an identity", () => revoke()),
      ),
      list,
    ],
    refresh,
  };
}
