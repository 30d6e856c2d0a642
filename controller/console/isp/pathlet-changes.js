// Advertising, editing and withdrawing one pathlet.

import { write } from "../lib/api.js";
import { exchangeField } from "../lib/exchanges.js";
import { field, folded, grid, textField, timeField } from "../lib/fields.js";
import { editable, handoff, time } from "../lib/format.js";
import * as parse from "../lib/parse.js";
import { isOperator } from "../lib/session.js";
import { chosenAsn, ispField } from "./asn.js";
import { outcome, previewImpact, warnOfImpact } from "./impact.js";
import { tariffFields } from "./tariff.js";

/** @param {Partial<Pathlet>} present */
function termFields(present) {
  const memberPort = { example: "port or port/VLAN", hint: "Empty: your member port." };
  const start = timeField("start_unix_us", "On offer from", { value: time(present.start_unix_us) });
  return {
    bandwidth: field("bandwidth_kbps", "Bandwidth", parse.rate, {
      value: editable.rate(present.bandwidth_kbps),
      example: "10G",
      required: true,
    }),
    latency: field("latency_us", "Latency", parse.duration, {
      value: editable.delay(present.latency_us),
      example: "4ms",
      hint: "One way.",
      required: true,
    }),
    mtu: field("mtu", "MTU", parse.whole, { value: present.mtu, example: "1500" }),
    riskGroups: field("risk_groups", "Risk groups", parse.listOf(String), {
      value: present.risk_groups?.join(", "),
      hint: "Ducts or routers that it shares.",
    }),
    start,
    end: timeField("end_unix_us", "On offer until", {
      value: time(present.end_unix_us),
      from: () => start.read(),
      emptyWord: "never",
    }),
    fromHandoff: field("from_handoff", "Hand-off at the start", parse.handoff, {
      value: handoff(present.from_handoff),
      ...memberPort,
    }),
    toHandoff: field("to_handoff", "Hand-off at the end", parse.handoff, {
      value: handoff(present.to_handoff),
      ...memberPort,
    }),
    tunnelFrom: textField("tunnel_from", "Tunnel from", {
      value: present.tunnel?.from,
      example: "IP",
    }),
    tunnelTo: textField("tunnel_to", "Tunnel to", {
      value: present.tunnel?.to,
      example: "IP or IP:PORT",
    }),
    dscp: field("dscp", "DSCP", parse.dscp, { value: present.dscp || "", example: "ef or 46" }),
  };
}

/**
 * @param {Field<unknown>[]} first
 * @param {ReturnType<typeof termFields>} terms
 * @param {ReturnType<typeof tariffFields>} tariff
 */
function arrange(first, terms, tariff) {
  const { bandwidth, latency, mtu, riskGroups, start, end, ...delivery } = terms;
  return {
    fields: [...first, ...Object.values(terms), ...tariff.all],
    layout: [
      grid(...first, bandwidth, latency, tariff.base, mtu, riskGroups),
      folded("Tariff and time on offer", ...tariff.details, start, end),
      folded("Hand-offs and tunnel", ...Object.values(delivery)),
    ],
  };
}

/**
 * @param {Partial<Pathlet>} suggested
 * @returns {Question}
 */
export function advertisePathlet(suggested = {}) {
  const id = textField("id", "Id", {
    required: true,
    hint: "Unique among all ISPs, with no spaces.",
    wide: !isOperator(),
  });
  const isp = ispField({ required: true });
  const from = exchangeField("from_ixp", "From", { value: suggested.from_ixp, required: true });
  const to = exchangeField("to_ixp", "To", { value: suggested.to_ixp, required: true });
  const terms = termFields(suggested);
  const tariff = tariffFields();

  async function run() {
    const { tunnelFrom, tunnelTo } = terms;
    const hasTunnel = tunnelFrom.text || tunnelTo.text;
    const pathlet = {
      id: id.need(),
      asn: chosenAsn(isp),
      from_ixp: from.need(),
      to_ixp: to.need(),
      bandwidth_kbps: terms.bandwidth.need(),
      latency_us: terms.latency.need(),
      tariff: tariff.change(),
      mtu: terms.mtu.read(),
      risk_groups: terms.riskGroups.read(),
      start_unix_us: terms.start.read(),
      end_unix_us: terms.end.read(),
      from_handoff: terms.fromHandoff.read(),
      to_handoff: terms.toHandoff.read(),
      tunnel: hasTunnel ? { from: tunnelFrom.need(), to: tunnelTo.need() } : undefined,
      dscp: terms.dscp.read(),
    };
    await write("POST /v1/pathlets", { pathlet });
    return `The pathlet ${pathlet.id} is advertised.`;
  }

  return {
    title: "Advertise a pathlet",
    text: "It is an offer to carry traffic one way between two exchanges.",
    ...arrange([id, isp, from, to], terms, tariff),
    confirm: "Advertise",
    run,
  };
}

/**
 * @param {Pathlet} pathlet
 * @returns {Question}
 */
export function editPathlet(pathlet) {
  const terms = termFields(pathlet);
  const tariff = tariffFields(pathlet.tariff);

  function changes() {
    const { tunnelFrom, tunnelTo, riskGroups, start, end } = terms;
    const isTunnelChanged = tunnelFrom.isChanged || tunnelTo.isChanged;
    return {
      id: pathlet.id,
      bandwidth_kbps: terms.bandwidth.change(),
      latency_us: terms.latency.change(),
      tariff: tariff.change(),
      mtu: terms.mtu.change(1500),
      risk_groups: riskGroups.isChanged ? { groups: riskGroups.read() } : undefined,
      start_unix_us: start.change(parse.time("now")),
      ...(end.isCleared ? { endless: true } : { end_unix_us: end.change() }),
      from_handoff: terms.fromHandoff.change({ port: 0 }),
      to_handoff: terms.toHandoff.change({ port: 0 }),
      tunnel: isTunnelChanged ? { from: tunnelFrom.text, to: tunnelTo.text } : undefined,
      dscp: terms.dscp.change(0),
    };
  }

  return {
    title: `Edit ${pathlet.id}`,
    text: `From ${pathlet.from_ixp} to ${pathlet.to_ixp}. A new price applies to new reservations.`,
    ...arrange([], terms, tariff),
    confirm: "Save",
    preview: () => warnOfImpact({ update_pathlets: [changes()] }),
    run: async () =>
      outcome("The pathlet is saved.", await write("PATCH /v1/pathlets/{id}", changes())),
  };
}

/**
 * @param {Pathlet} pathlet
 * @returns {Question}
 */
export function withdrawPathlet({ id }) {
  return {
    title: `Withdraw ${id}`,
    confirm: "Withdraw",
    preview: () => previewImpact({ withdraw_pathlet_ids: [id] }),
    run: async () =>
      outcome("The pathlet is withdrawn.", await write("DELETE /v1/pathlets/{id}", { id })),
  };
}
