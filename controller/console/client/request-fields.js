// The fields of a request for any kind of service, and the request that they make.

import { exchangeField, exchangeIds } from "../lib/exchanges.js";
import { checkbox, choice, field, folded, grid, textField, timeField } from "../lib/fields.js";
import { keptInAddress } from "../lib/filters.js";
import * as parse from "../lib/parse.js";
import { protectionFields, receiversField } from "./terms.js";

const KINDS = {
  "one-way": "One-way path",
  "two-way": "Two-way path",
  pair: "Diverse pair",
  tree: "Multicast tree",
  circuit: "Ethernet circuit",
};
const PATHS = ["one-way", "two-way", "pair"];
const ALL_BUT_CIRCUITS = [...PATHS, "tree"];
const ALL_BUT_TREES = [...PATHS, "circuit"];

function serviceFields() {
  const endpoint = { example: "exchange or IP address", required: true };
  const port = { example: "port or port/VLAN", required: true };
  return {
    kind: choice("kind", "Kind of service", KINDS, { wide: true }),
    src: exchangeField("src", "From", endpoint),
    dst: exchangeField("dst", "To", endpoint),
    receivers: receiversField(),
    fromPort: textField("from_port", "Your port", { ...port, list: "ports" }),
    toPort: textField("to_port", "Far port", { ...port, list: "ports" }),
    portKey: textField("port_key", "Key of the far port", {
      hint: "Without one, another owner must accept the circuit.",
    }),
    bandwidth: field("bandwidth_kbps", "Bandwidth", parse.rate, {
      example: "100M or 2.5G",
      required: true,
    }),
    latency: field("max_latency_us", "Latency bound", parse.duration, {
      example: "80ms",
      emptyWord: "none",
      hint: "One way. Empty: no bound.",
    }),
    name: textField("name", "Name", { hint: "Optional, with no spaces." }),
    group: textField("group", "Group address", {
      hint: "Empty: the tree has labels.",
      otherNames: ["dst"],
    }),
    secondSrc: exchangeField("second_src", "Second path from", {
      hint: "Empty: as the first.",
      otherNames: ["second.src"],
    }),
    secondDst: exchangeField("second_dst", "Second path to", {
      hint: "Empty: as the first.",
      otherNames: ["second.dst"],
    }),
    pairIsTwoWay: checkbox("bidirectional", "Both are two-way"),
  };
}

function windowFields() {
  const start = timeField("start_unix_us", "Start", {
    example: "tomorrow 02:00",
    hint: "Empty: now.",
  });
  return {
    start,
    end: timeField("end_unix_us", "End", {
      from: () => start.read(),
      emptyWord: "never",
      example: "2030-01-31 04:00 or 2h",
      hint: "A time or a duration. Empty: never.",
    }),
    wait: field("max_wait_us", "Wait for a path", parse.duration, {
      example: "1h",
      hint: "If there is none now, queue for this long.",
    }),
    hold: field("hold_us", "Hold", parse.duration, {
      example: "10min",
      hint: "It expires unless you commit within this time.",
    }),
  };
}

function priceFields() {
  return {
    budget: field("budget_micros", "Budget", parse.money, { hint: "The most a month may cost." }),
    gamma: field("gamma_micros_per_ms", "Worth of 1 ms", parse.money, {
      hint: "What you would pay a month for each ms less.",
    }),
    customer: textField("customer", "Customer", { hint: "Whom you resell it to." }),
  };
}

function routeFields() {
  return {
    diverseFrom: textField("diverse_from", "Diverse from", { hint: "A reservation's name or id." }),
    diverseIsps: checkbox("diverse_isps", "The two share no ISP"),
    diverseIxps: checkbox("diverse_ixps", "The two share no exchange"),
    avoidAsns: field("avoid_asns", "Avoid ISPs", parse.asns, { example: "AS64512" }),
    avoidIxps: field("avoid_ixps", "Avoid exchanges", exchangeIds),
    maxHops: field("max_hops", "Most pathlets", parse.whole),
    pinned: checkbox("pinned", "Move it only to repair it"),
  };
}

function packetFields() {
  return {
    mtu: field("mtu", "MTU", parse.whole, { example: "1500" }),
    burst: field("burst_us", "Burst", parse.duration, { example: "20ms", emptyWord: "default" }),
    srcPrefix: textField("src_prefix", "Source prefix", { otherNames: ["flow"] }),
    dstPrefix: textField("dst_prefix", "Destination prefix", { otherNames: ["flow"] }),
    protocol: field("protocol", "Protocol", parse.protocol, { example: "udp" }),
    srcPort: field("src_port", "Source port", parse.whole),
    dstPort: field("dst_port", "Destination port", parse.whole),
    sender: textField("sender", "Sender", { example: "IP or IP:PORT", emptyWord: "any" }),
    reverseSender: textField("reverse_sender", "Sender of the way back", { emptyWord: "any" }),
  };
}

export class RequestFields {
  service = serviceFields();
  protection = protectionFields();
  window = windowFields();
  price = priceFields();
  route = routeFields();
  packets = packetFields();

  constructor() {
    const groups = [this.service, this.protection.all, this.window, this.price, this.route];
    /** @type {Field<unknown>[]} */
    this.all = [...groups, this.packets].flatMap((group) => Object.values(group));
    // A key is a secret, and an address may be shared.
    this.all.filter((it) => it !== this.service.portKey).forEach(keptInAddress);
    this.service.kind.input.addEventListener("input", () => this.#arrange());
    this.#arrange();
  }

  get kind() {
    return this.service.kind.text;
  }

  layout() {
    return [
      grid(...Object.values(this.service), ...this.protection.all),
      folded("Start, end, waiting and holding", ...Object.values(this.window)),
      folded("Price", ...Object.values(this.price)),
      folded("Route and diversity", ...Object.values(this.route)),
      folded("Packets", ...Object.values(this.packets)),
    ];
  }

  /** Shows only the fields that the chosen kind of service has. */
  #arrange() {
    const { service, route, packets } = this;
    const match = [packets.srcPrefix, packets.dstPrefix, packets.protocol];
    /** @type {[string[], Field<unknown>[]][]} */
    const owners = [
      [ALL_BUT_CIRCUITS, [service.src, ...match, packets.srcPort, packets.dstPort, packets.sender]],
      [PATHS, [service.dst]],
      [["two-way", "pair"], [packets.reverseSender]],
      [["pair"], [service.secondSrc, service.secondDst, service.pairIsTwoWay]],
      [["tree"], [service.receivers, service.group]],
      [["circuit"], [service.fromPort, service.toPort, service.portKey]],
      [ALL_BUT_TREES, [this.protection.kind, this.price.gamma, route.maxHops]],
      [ALL_BUT_TREES, [route.diverseIsps, route.diverseIxps]],
      [["one-way", "two-way", "circuit"], [route.diverseFrom]],
      [["one-way", "two-way", "tree", "circuit"], [this.window.wait]],
    ];
    for (const [kinds, fields] of owners) {
      fields.forEach((it) => (it.node.hidden = !kinds.includes(this.kind)));
    }
    this.protection.arrange();
  }

  #ends() {
    const { src, dst, receivers, group, fromPort, toPort, portKey, pairIsTwoWay } = this.service;
    if (this.kind === "circuit") {
      return { from_port: fromPort.need(), to_port: toPort.need(), port_key: portKey.read() };
    }
    if (this.kind === "tree") {
      return { src: src.need(), receivers: receivers.need(), dst: group.read() };
    }
    const bidirectional = this.kind === "two-way" || pairIsTwoWay.read();
    return { src: src.need(), dst: dst.need(), bidirectional };
  }

  /** @returns {Fields} */
  request() {
    const { service, packets } = this;
    const { srcPrefix, dstPrefix, protocol, srcPort, dstPort, ...others } = packets;
    const ends = this.#ends();
    const bandwidth_kbps = service.bandwidth.need();
    const flow = valuesOf([srcPrefix, dstPrefix, protocol, srcPort, dstPort]);
    const plain = [this.window, this.price, this.route, others].flatMap(Object.values);
    return {
      ...ends,
      bandwidth_kbps,
      ...valuesOf([service.latency, service.name, ...plain]),
      protection: this.protection.read(),
      flow: Object.keys(flow).length > 0 ? flow : undefined,
    };
  }

  /** The two requests of a diverse pair. The second has the name of the first with "-2" after it. */
  pair() {
    const { diverse_isps, diverse_ixps, ...both } = this.request();
    const { name, secondSrc, secondDst } = this.service;
    const second = {
      ...both,
      name: name.text && `${name.text}-2`,
      src: secondSrc.read() ?? both.src,
      dst: secondDst.read() ?? both.dst,
      diverse_isps,
      diverse_ixps,
    };
    return { first: both, second };
  }
}

/**
 * Those that are filled in, by their names in the API.
 * @param {Field<unknown>[]} fields
 */
function valuesOf(fields) {
  const all = fields.map((it) => [it.name, it.read()]);
  return Object.fromEntries(all.filter(([, value]) => value !== undefined));
}
