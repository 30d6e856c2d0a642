// Changes to access pathlets, and to their terms at an exchange.

import { pagesOf, write } from "../lib/api.js";
import { exchangeField } from "../lib/exchanges.js";
import { FieldError, field, folded, grid, textField } from "../lib/fields.js";
import { editable, handoff } from "../lib/format.js";
import * as parse from "../lib/parse.js";
import { chosenAsn, ispField } from "./asn.js";
import { outcome, previewImpact, warnOfImpact } from "./impact.js";
import { tariffFields } from "./tariff.js";

/** An ISP may have a million access pathlets, and the API cannot look one up. */
const MAX_SEARCHED = 20_000;

/** One that was only learned from BGP does not count. @param {Access} offer */
async function isAdvertised({ prefix, asn, ixp }) {
  let searched = 0;
  for await (const { access, from_bgp } of pagesOf("GET /v1/access", { asn })) {
    const at = access.findIndex((it) => it.prefix === prefix.toLowerCase() && it.ixp === ixp);
    if (at >= 0) return !from_bgp.includes(at);
    searched += access.length;
    if (searched >= MAX_SEARCHED) break;
  }
  return false;
}

/**
 * @param {Access} [present]
 * @returns {Question}
 */
export function advertiseAccess(present) {
  const prefix = textField("prefix", "Prefix", { example: "192.0.2.0/24", required: true });
  const isp = ispField({ required: true });
  const ixp = exchangeField("ixp", "Exchange", { required: true });
  const latency = field("latency_us", "Latency", parse.span, {
    value: editable.delay(present?.latency_us),
    example: "2ms",
    required: true,
  });
  const port = field("handoff", "Hand-off", parse.handoff, {
    value: handoff(present?.handoff),
    example: "port or port/VLAN",
    hint: "Empty: your member port.",
  });
  const access = () => ({
    ...(present ?? { prefix: prefix.need(), asn: chosenAsn(isp), ixp: ixp.need() }),
    latency_us: latency.need(),
    handoff: port.read(),
  });
  return {
    title: present ? `Edit ${present.prefix} at ${present.ixp}` : "Advertise access",
    text: "The prefix reaches the exchange through this ISP, both ways.",
    fields: present ? [latency, port] : [prefix, isp, ixp, latency, port],
    confirm: present ? "Save" : "Advertise",
    async preview() {
      const offer = access();
      if (!present && (await isAdvertised(offer))) {
        const problem =
          "it is advertised at this exchange already; use its Edit button to change it";
        throw new FieldError(prefix, problem);
      }
      return warnOfImpact({ advertise_access: [offer] });
    },
    async run() {
      await write("POST /v1/access", { access: [access()] });
      return "The access pathlet is advertised.";
    },
  };
}

/**
 * @param {Access} access
 * @returns {Question}
 */
export function withdrawAccess({ prefix, asn, ixp }) {
  const key = { prefix, asn, ixp };
  return {
    title: `Withdraw ${prefix} at ${ixp}`,
    confirm: "Withdraw",
    preview: () => previewImpact({ withdraw_access: [key] }),
    run: async () =>
      outcome("The access pathlet is withdrawn.", await write("DELETE /v1/access", key)),
  };
}

/**
 * @param {AccessTerms} [present]
 * @returns {Question}
 */
export function setAccessTerms(present) {
  const isp = ispField({ required: true });
  const ixp = exchangeField("ixp", "Exchange", { required: true });
  const capacity = field("capacity_kbps", "Capacity", parse.rate, {
    value: editable.rate(present?.capacity_kbps),
    hint: "In each direction. Empty: no limit.",
  });
  const tariff = tariffFields(present?.tariff);
  const bgp = field("bgp_latency_us", "Latency of prefixes from BGP", parse.span, {
    value: editable.delay(present?.bgp_latency_us),
    hint: "Empty: announcements do not become access.",
  });
  const reflectors = field("reflectors", "STAMP reflectors", parse.listOf(String), {
    value: present?.reflectors.join(", "),
    example: "IP or IP:PORT",
  });
  const changes = () => ({
    asn: present?.asn ?? chosenAsn(isp),
    ixp: present?.ixp ?? ixp.need(),
    ...(capacity.isCleared ? { unlimited: true } : { capacity_kbps: capacity.change() }),
    tariff: tariff.change(),
    ...(bgp.isCleared ? { no_bgp: true } : { bgp_latency_us: bgp.change() }),
    reflectors: reflectors.isChanged ? { addresses: reflectors.read() } : undefined,
  });
  const main = [...(present ? [] : [isp, ixp]), capacity, tariff.base];
  const more = [...tariff.details, bgp, reflectors];
  return {
    title: present ? `Edit the terms at ${present.ixp}` : "Set the terms of access",
    text: "They hold for all access pathlets of the ISP at the exchange.",
    fields: [...main, ...more],
    layout: [grid(...main), folded("Tariff, BGP and STAMP", ...more)],
    confirm: "Save",
    preview: () => warnOfImpact({ set_access_terms: [changes()] }),
    run: async () =>
      outcome("The terms are saved.", await write("POST /v1/access/terms", changes())),
  };
}
