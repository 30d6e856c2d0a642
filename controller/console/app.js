// Logs in, shows the view that the address names, and keeps it up to date.

import { LoggedOut, call, forgetSession, logIn, role, session } from "./api.js";
import { book } from "./book.js";
import { calendar } from "./calendar.js";
import { html, update } from "./dom.js";
import { health, rounds } from "./health.js";
import { network } from "./network.js";
import { reservation, reservations } from "./reservations.js";

const REFRESH_MS = 1000;

/** @type {Map<string, (argument: string) => View>} */
const VIEWS = new Map(
  Object.entries({ network, reservations, reservation, book, calendar, health, rounds }),
);
const TABS = {
  network: "Network",
  reservations: "Reservations",
  book: "Book",
  calendar: "Calendar",
};
const OPERATOR_TABS = { health: "Health", rounds: "Rounds" };

const [header, trouble, main] = ["header", "#trouble", "main"].map(
  (it) => /** @type {HTMLElement} */ (document.querySelector(it)),
);
/** @type {View | null} */
let shown = null;

function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const theme = (localStorage.getItem("theme") ?? system) === "dark" ? "light" : "dark";
  localStorage.setItem("theme", theme);
  document.documentElement.dataset.theme = theme;
}

/** @param {string} why */
function showLoggedOut(why) {
  forgetSession();
  shown = null;
  update(trouble);
  update(header, html("strong", {}, "cxp"));
  update(
    main,
    html("h1", {}, "Log in"),
    html(
      "p",
      {},
      `${why[0].toUpperCase()}${why.slice(1)}. For a new link, run `,
      html("code", {}, "cxp console"),
      ".",
    ),
  );
}

async function logOut() {
  await call("logout").finally(() => showLoggedOut("you are logged out"));
}

/** @param {string} name */
function showTabs(name) {
  const tabs = Object.entries({ ...TABS, ...(role() === "operator" ? OPERATOR_TABS : {}) });
  const links = tabs.map(([tab, text]) =>
    html(
      "a",
      { href: `#${tab}`, ...(tab.startsWith(name) ? { "aria-current": "page" } : {}) },
      text,
    ),
  );
  const buttons = [
    html("button", { click: switchTheme }, "Light or dark"),
    html("button", { click: logOut }, "Log out"),
  ];
  update(
    header,
    html("strong", {}, "cxp"),
    html("nav", {}, ...links),
    html("span", { class: "faint" }, session()?.identity ?? ""),
    ...buttons,
  );
}

/** @param {View} view */
async function keepFresh(view) {
  while (view === shown) {
    try {
      if (!document.hidden) await view.refresh();
      update(trouble);
    } catch (error) {
      if (view !== shown) return;
      if (error instanceof LoggedOut) return showLoggedOut(error.message);
      update(
        trouble,
        error instanceof TypeError
          ? "This controller does not answer. Trying again."
          : /** @type {Error} */ (error).message,
      );
    }
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  }
}

async function route() {
  const [name, argument = ""] = location.hash.slice(1).split("/");
  if (name === "login") {
    history.replaceState(null, "", "#network");
    await logIn(argument).then(route, (error) =>
      session() ? route() : showLoggedOut(error.message),
    );
  } else if (session()) {
    shown = (VIEWS.get(name) ?? network)(argument);
    showTabs(VIEWS.has(name) ? name : "network");
    main.replaceChildren(...shown.nodes);
    main.focus({ preventScroll: true });
    await keepFresh(shown);
  } else {
    showLoggedOut("you are not logged in");
  }
}

document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
addEventListener("hashchange", route);
route();
