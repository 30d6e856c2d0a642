// The pages, in the order of the menu, and the roles that have each.

import { book } from "./client/book.js";
import { reservation } from "./client/reservation.js";
import { reservations } from "./client/reservations.js";
import { access } from "./isp/access.js";
import { maintenance } from "./isp/maintenance.js";
import { pathlets } from "./isp/pathlets.js";
import { record } from "./isp/record.js";
import { signals } from "./isp/signals.js";
import { upload } from "./isp/upload.js";
import { role } from "./lib/session.js";
import { events } from "./operator/events.js";
import { exchanges } from "./operator/exchanges.js";
import { failures } from "./operator/failures.js";
import { grants } from "./operator/grants.js";
import { nodes } from "./operator/nodes.js";
import { rounds } from "./operator/rounds.js";
import { whatIf } from "./operator/what-if.js";
import { billing } from "./shared/billing.js";
import { calendar } from "./shared/calendar.js";
import { network } from "./shared/network.js";
import { ports } from "./shared/ports.js";
import { tokens } from "./shared/tokens.js";

/**
 * @typedef {object} Page
 * @property {string} name what follows the # in its address
 * @property {string} title
 * @property {(argument: string) => View} view
 * @property {string} [under] for a page that is not in the menu: the one that is marked instead
 */

/** @type {{ title: string, roles: string[], pages: Page[] }[]} */
export const GROUPS = [
  {
    title: "Services",
    roles: ["client", "isp", "operator"],
    pages: [
      { name: "network", title: "Network", view: network },
      { name: "reservations", title: "Reservations", view: reservations },
      { name: "reservation", title: "Reservation", view: reservation, under: "reservations" },
      { name: "book", title: "Book", view: book },
      { name: "calendar", title: "Calendar", view: calendar },
      { name: "ports", title: "Ports", view: ports },
    ],
  },
  {
    title: "Offers",
    roles: ["isp", "operator"],
    pages: [
      { name: "pathlets", title: "Pathlets", view: pathlets },
      { name: "access", title: "Access", view: access },
      { name: "upload", title: "Upload", view: upload },
      { name: "maintenance", title: "Maintenance", view: maintenance },
      { name: "record", title: "Record", view: record },
      { name: "signals", title: "Signals", view: signals },
    ],
  },
  {
    title: "Operations",
    roles: ["operator"],
    pages: [
      { name: "exchanges", title: "Exchanges", view: exchanges },
      { name: "grants", title: "Grants", view: grants },
      { name: "nodes", title: "Nodes", view: nodes },
      { name: "rounds", title: "Rounds", view: rounds },
      { name: "what-if", title: "What if", view: whatIf },
      { name: "failures", title: "Worst failures", view: failures },
      { name: "events", title: "Events", view: events },
    ],
  },
  {
    title: "Account",
    roles: ["client", "isp", "operator"],
    pages: [
      { name: "billing", title: "Billing", view: billing },
      { name: "tokens", title: "Tokens", view: tokens },
    ],
  },
];

/** @param {string} name empty for the role's first page */
export function findPage(name) {
  const home = { client: "reservations", isp: "pathlets" }[role()] ?? "network";
  // Links to "health" may have been saved.
  const wanted = name === "health" ? "nodes" : name || home;
  const all = GROUPS.flatMap(({ roles, pages }) => pages.map((page) => ({ ...page, roles })));
  return all.find((page) => page.name === wanted);
}
