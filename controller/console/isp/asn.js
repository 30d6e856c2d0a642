// The field that says which ISP is meant. Only an operator sees it.

import { field } from "../lib/fields.js";
import * as parse from "../lib/parse.js";
import { isOperator, ownAsn } from "../lib/session.js";

/** @param {import("../lib/fields.js").Options} options */
export function ispField(options = {}) {
  const isp = field("asn", "ISP", parse.asn, { example: "AS64512", ...options });
  isp.node.hidden = !isOperator();
  return isp;
}

/** @param {Field<number>} isp */
export function chosenAsn(isp) {
  return ownAsn() ?? isp.need();
}
