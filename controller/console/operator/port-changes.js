// Adding, editing and removing a port.

import { pagesOf, write } from "../lib/api.js";
import { exchangeField } from "../lib/exchanges.js";
import { FieldError, field, textField } from "../lib/fields.js";
import { editable } from "../lib/format.js";
import * as parse from "../lib/parse.js";

/** @param {string} text */
function parseVlans(text) {
  const parts = /^(\d{1,4})(?:\s*[-–]\s*(\d{1,4}))?$/.exec(text);
  if (!parts) throw new Error(`"${text}" is not a range of VLANs like 100-199`);
  return { first_vlan: Number(parts[1]), last_vlan: Number(parts[2] ?? parts[1]) };
}

/** @param {string} id */
async function isPort(id) {
  for await (const { entries } of pagesOf("GET /v1/ports")) {
    if (entries.some((it) => it.port.id === id)) return true;
  }
  return false;
}

/**
 * @param {Port} [present]
 * @returns {Question}
 */
export function putPort(present) {
  const required = true;
  const id = textField("id", "Id", { example: "acme-ams", required });
  const ixp = exchangeField("ixp", "Exchange", { required });
  const owner = textField("owner", "Owner", { example: "client:acme or isp:64512", required });
  const number = field("number", "Number on the switch", parse.whole, { required });
  const speed = field("speed_kbps", "Speed", parse.rate, {
    value: editable.rate(present?.speed_kbps),
    example: "10G",
    required,
  });
  const vlans = field("vlans", "VLANs", parseVlans, {
    otherNames: ["first_vlan", "last_vlan"],
    value: present ? `${present.first_vlan}-${present.last_vlan}` : "1-4094",
    required,
  });
  const remote = textField("remote", "VXLAN remote", {
    value: present?.remote,
    example: "IP:PORT",
    hint: "Only on a software switch.",
  });
  return {
    title: present ? `Edit the port ${present.id}` : "Add a port",
    fields: [...(present ? [] : [id, ixp, owner, number]), speed, vlans, remote],
    confirm: present ? "Save" : "Add",
    async run() {
      const port = {
        ...(present ?? {
          id: id.need(),
          ixp: ixp.need(),
          owner: owner.need(),
          number: number.need(),
        }),
        speed_kbps: speed.need(),
        ...vlans.need(),
        remote: remote.text,
      };
      if (!present && (await isPort(port.id))) {
        throw new FieldError(id, "a port has this id already; use its Edit button to change it");
      }
      await write("POST /v1/ports", { port });
      return `The port ${port.id} is saved.`;
    },
  };
}

/**
 * @param {Port} port
 * @returns {Question}
 */
export function removePort({ id }) {
  return {
    title: `Remove the port ${id}`,
    text: "This is refused while a circuit or a hand-off uses it.",
    confirm: "Remove",
    async run() {
      await write("DELETE /v1/ports/{id}", { id });
      return `The port ${id} is removed.`;
    },
  };
}
