// Changes to what an identity may do.

import { call, pagesOf, write } from "../lib/api.js";
import { html, toned } from "../lib/dom.js";
import { FieldError, field, textField } from "../lib/fields.js";
import { count, editable, fates, number } from "../lib/format.js";
import * as parse from "../lib/parse.js";

/** @param {GrantImpact} impact */
function losses({ access_count, ended_count, displaced_count }) {
  if (access_count + ended_count + displaced_count === 0) return [];
  const withdrawn =
    access_count > 0 ? `${count(access_count, "access pathlet")} would be withdrawn. ` : "";
  const text =
    withdrawn + fates({ "would end": ended_count, "would move or fail": displaced_count });
  return [html("p", {}, toned(text, "bad"))];
}

/** @param {string} identity */
async function hasGrant(identity) {
  // The controller also takes "isp:AS64512".
  const listedAs = identity.replace(/^isp:(as)?0*/i, "isp:");
  for await (const { grants } of pagesOf("GET /v1/grants")) {
    if (grants.some((it) => it.identity === listedAs)) return true;
  }
  return false;
}

/**
 * @param {Grant} [present]
 * @returns {Question}
 */
export function setGrant(present) {
  const identity = textField("identity", "Identity", {
    example: "client:acme or isp:64512",
    required: true,
  });
  const prefixes = field("prefixes", "Prefixes", parse.listOf(String), {
    value: present?.prefixes.join(", "),
    example: "192.0.2.0/24, 2001:db8::/32",
    hint: "It may steer traffic from these, and an ISP may advertise access to them.",
    wide: true,
  });
  const reservations = field("max_reservations", "Most reservations", parse.whole, {
    value: present?.max_reservations,
    hint: "By default 1,000.",
  });
  const bandwidth = field("max_bandwidth_kbps", "Most bandwidth", parse.rate, {
    value: editable.rate(present?.max_bandwidth_kbps),
    hint: "In all. By default 100 Gbit/s.",
  });
  const changes = () => ({
    identity: present?.identity ?? identity.need(),
    prefixes: prefixes.isChanged ? { prefixes: prefixes.read() } : undefined,
    max_reservations: reservations.change(),
    max_bandwidth_kbps: bandwidth.change(),
  });
  return {
    title: present ? `Edit the grant of ${present.identity}` : "Add a grant",
    fields: [...(present ? [] : [identity]), prefixes, reservations, bandwidth],
    confirm: present ? "Save" : "Add",
    async preview() {
      const change = changes();
      if (!present && (await hasGrant(change.identity))) {
        throw new FieldError(
          identity,
          "it has a grant already; use its Edit button to change that",
        );
      }
      return losses(await call("POST /v1/previews/grant", { change }));
    },
    async run() {
      await write("PATCH /v1/grants/{identity}", changes());
      return "The grant is saved.";
    },
  };
}

/**
 * @param {Grant} grant
 * @returns {Question}
 */
export function setLimits(grant) {
  const { identity, max_advance_us } = grant;
  const advance = field("max_advance_us", "Booking ahead", parse.span, {
    value:
      max_advance_us === undefined
        ? ""
        : `${number(max_advance_us / 86400e6, 3).replaceAll(",", "")} days`,
    hint: "By default 3 years.",
  });
  const lines = field("max_billing_lines", "Billing lines a month", parse.whole, {
    value: grant.max_billing_lines,
    hint: "By default 500,000.",
  });
  const access = field("max_access", "Most access pathlets", parse.whole, {
    value: grant.max_access,
    hint: "By default 1,000,000.",
  });
  const origins = field("origins", "Origin ASes", parse.asns, {
    value: grant.origin_asns.join(", "),
    hint: "Their RPKI-valid announcements may become access.",
  });
  const newOrigins = () => (origins.isChanged ? { asns: origins.read() } : undefined);
  return {
    title: `Limits of ${identity}`,
    fields: [advance, lines, ...(identity.startsWith("isp:") ? [access, origins] : [])],
    confirm: "Save",
    preview: async () =>
      losses(
        await call("POST /v1/previews/grant", { change: { identity }, origins: newOrigins() }),
      ),
    async run() {
      await write("PATCH /v1/grants/{identity}/limits", {
        identity,
        max_advance_us: advance.change(),
        max_billing_lines: lines.change(),
        max_access: access.change(),
        origins: newOrigins(),
      });
      return "The limits are saved.";
    },
  };
}

/**
 * @param {string} [known]
 * @returns {Question}
 */
export function revoke(known) {
  const identity = textField("identity", "Identity", { example: "client:acme", required: true });
  return {
    title: `Revoke ${known ?? "an identity"}`,
    text: "All its present certificates and tokens stop working. Its reservations and pathlets stay.",
    fields: known ? [] : [identity],
    confirm: "Revoke",
    async run() {
      const revoked = known ?? identity.need();
      await write("POST /v1/grants/{identity}/revoke", { identity: revoked });
      return `${revoked} is revoked.`;
    },
  };
}
