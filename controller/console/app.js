// Shows the page that the address names, once the user is logged in.

import { showHeader } from "./header.js";
import { currentAddress } from "./lib/address.js";
import { element, html, note } from "./lib/dom.js";
import { announce } from "./lib/news.js";
import { keepFresh } from "./lib/refresh.js";
import { onSessionEnd, role, session } from "./lib/session.js";
import { logInByLink, loginPage } from "./login.js";
import { findPage } from "./pages.js";

/**
 * @param {string} title
 * @param {View} view
 */
function show(title, view) {
  document.querySelector("dialog")?.close();
  document.title = `${title} · cxp`;
  announce("");
  element("#page").replaceChildren(view.heading ?? html("h1", {}, title), ...view.nodes);
  element("main").focus({ preventScroll: true });
  scrollTo(0, 0);
  keepFresh(view);
}

/** @param {string} reason why the user is not logged in, if there is more to say than that */
function showLogin(reason) {
  showHeader("");
  show("Log in", loginPage(reason, route));
}

/** @returns {Promise<void>} */
async function route() {
  const { name, argument } = currentAddress();
  if (name === "login") {
    const problem = await logInByLink(argument);
    return session() ? route() : showLogin(problem);
  }
  if (!session()) return showLogin("");
  const page = findPage(name);
  showHeader(page?.under ?? page?.name ?? "");
  if (!page) {
    show("No such page", {
      nodes: [note("The link may be cut short. Choose a page in the menu.")],
    });
  } else if (!page.roles.includes(role())) {
    const text = `This page is not for ${session()?.identity}. Log in as another identity to see it.`;
    show(page.title, { nodes: [note(text)] });
  } else {
    show(page.title, page.view(argument));
  }
}

addEventListener("hashchange", route);
onSessionEnd(showLogin);
route();
