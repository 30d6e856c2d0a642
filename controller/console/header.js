// The bar at the top, and the menu.

import { logOut } from "./lib/api.js";
import { element, html } from "./lib/dom.js";
import { role, session } from "./lib/session.js";
import { GROUPS } from "./pages.js";

function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const theme = (localStorage.getItem("theme") ?? system) === "dark" ? "light" : "dark";
  localStorage.setItem("theme", theme);
  document.documentElement.dataset.theme = theme;
}

/** On a narrow screen, the menu is folded away. */
function menuButton() {
  const button = html("button", { class: "menu", "aria-controls": "menu" }, "Menu");
  const setOpen = (/** @type {boolean} */ isOpen) => {
    element("#menu").classList.toggle("open", isOpen);
    button.setAttribute("aria-expanded", String(isOpen));
  };
  button.onclick = () => setOpen(button.getAttribute("aria-expanded") === "false");
  setOpen(false);
  return button;
}

/** @param {string} current */
function menuGroups(current) {
  const link = (/** @type {import("./pages.js").Page} */ { name, title }) =>
    html("a", { href: `#${name}`, "aria-current": name === current && "page" }, title);
  return GROUPS.filter((group) => group.roles.includes(role())).map(({ title, pages }) =>
    html("div", {}, html("p", {}, title), ...pages.filter((page) => !page.under).map(link)),
  );
}

/** @param {string} current the page to mark in the menu */
export function showHeader(current) {
  document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
  const user = session();
  const brand = html("strong", {}, "cxp");
  element("#menu").hidden = !user;
  if (!user) return element("header").replaceChildren(brand);

  const skip = () => element("main").focus();
  element("header").replaceChildren(
    html("button", { class: "skip", click: skip }, "Skip the menu"),
    brand,
    html("span", { class: "faint" }, user.identity, user.read_only && " (read only)"),
    html("button", { click: logOut }, "Log out"),
    menuButton(),
  );
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  element("#menu").replaceChildren(
    ...menuGroups(current),
    html(
      "div",
      {},
      html("p", {}, `Times are in ${zone}.`),
      html("button", { click: switchTheme }, "Light or dark"),
    ),
  );
}
