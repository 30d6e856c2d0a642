// A tariff in words, and as fields.

import { choice, field } from "../lib/fields.js";
import { editable, money, rate } from "../lib/format.js";
import * as parse from "../lib/parse.js";

/** @type {Record<string, string>} */
export const BASES = {
  BASIS_UNSPECIFIED: "reserved",
  BASIS_VOLUME: "volume",
  BASIS_PERCENTILE_95: "p95",
};

/** @param {Tariff | undefined} tariff */
export function price(tariff) {
  if (!tariff) return "free";
  const { micros_per_mbps, steps, discount_micros, basis } = tariff;
  const parts = [
    money(micros_per_mbps),
    ...steps.map((it) => `${money(it.micros_per_mbps)} from ${rate(it.from_kbps)}`),
    discount_micros > 0 && `discount ${money(discount_micros)}`,
    basis !== "BASIS_UNSPECIFIED" && `on ${BASES[basis]}`,
  ];
  return parts.filter(Boolean).join(", ");
}

/** @param {string} text */
function parseStep(text) {
  const [from, amount] = text.split(/=(.*)/);
  if (!amount) throw new Error(`"${text}" is not a step like 1G=0.3`);
  return { from_kbps: parse.rate(from), micros_per_mbps: parse.money(amount) };
}

/** A comma inside one step is a part of its number, as in "2,5G=0,3". @param {string} text */
function parseSteps(text) {
  const packed = text.replace(/\s*=\s*/g, "=").replace(/(?<=\d)\s+(?=[a-z])/gi, "");
  const words = packed.split(/,?[\s;|]+|,$/).filter(Boolean);
  return words.flatMap((word) => (/=.*=/.test(word) ? word.split(",") : [word])).map(parseStep);
}

/** @param {Tariff} [present] */
export function tariffFields(present) {
  const writtenSteps = present?.steps.map(
    (it) => `${editable.rate(it.from_kbps).replace(" ", "")}=${editable.money(it.micros_per_mbps)}`,
  );
  const base = field("tariff", "Price", parse.money, {
    value: editable.money(present?.micros_per_mbps),
    hint: "Per Mbit/s and month. Empty: free.",
  });
  const steps = field("steps", "Price steps", parseSteps, {
    otherNames: ["tariff"],
    value: writtenSteps?.join(", "),
    example: "1G=0.3, 10G=0.1",
  });
  const discount = field("discount_micros", "Discount", parse.money, {
    otherNames: ["tariff"],
    value: editable.money(present?.discount_micros || undefined),
    hint: "The price falls by this times ln(Mbit/s).",
  });
  const basis = choice("basis", "Billed on", BASES, { value: present?.basis });
  const all = [base, steps, discount, basis];
  const read = () => ({
    micros_per_mbps: base.read(),
    steps: steps.read(),
    discount_micros: discount.read(),
    basis: basis.read(),
  });
  const change = () => (all.some((it) => it.isChanged) ? read() : undefined);
  return { all, base, details: [steps, discount, basis], read, change };
}
