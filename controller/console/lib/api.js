// Calls to the HTTP API of the node that served the page.

import { endSession, session, startSession } from "./session.js";

export class ApiError extends Error {
  /**
   * @param {string} message
   * @param {number} status 0 if no answer came
   * @param {string} field the request's field that is at fault, if one is
   * @param {number} [item] the place of the item that is at fault in the request's list, from 0
   */
  constructor(message, status, field = "", item = undefined) {
    super(message);
    this.status = status;
    this.field = field;
    this.item = item;
  }

  /** The call may have had its effect all the same. */
  get isUncertain() {
    return this.status === 0 || this.status >= 500;
  }
}

/**
 * A write whose outcome is not known. Sent again, it has the same key, and so no second effect.
 * @typedef {{ identity?: string, route: string, fields: Fields, intent: string, key: string }} Write
 */

/** The last such write. It outlasts a reload of the page. @type {Write | null} */
let unanswered = JSON.parse(sessionStorage.getItem("unanswered") ?? "null");

/** @param {Write | null} write */
function rememberUnanswered(write) {
  unanswered = write;
  sessionStorage.removeItem("unanswered");
  try {
    if (write) sessionStorage.setItem("unanswered", JSON.stringify(write));
  } catch {
    // A large upload does not fit. Storing a file twice has no second effect anyway.
  }
}

/** The user's last write, if it got no answer. */
export function unansweredWrite() {
  return unanswered?.identity === session()?.identity ? unanswered : null;
}

/**
 * @param {string} method
 * @param {string} url
 * @param {Record<string, string>} headers
 * @param {unknown} [body]
 */
async function send(method, url, headers, body) {
  const options = {
    method,
    headers: body === undefined ? headers : { ...headers, "content-type": "application/json" },
    body: JSON.stringify(body),
  };
  const lost = () => {
    throw new ApiError("this controller does not answer", 0);
  };
  const response = await fetch(url, options).catch(lost);
  const text = await response.text().catch(lost);
  if (response.ok) return JSON.parse(text);
  const isJson = response.headers.get("content-type")?.includes("json");
  const problem = isJson ? JSON.parse(text) : { message: text || response.statusText };
  throw new ApiError(problem.message, response.status, problem.field, problem.item);
}

/** @param {string | undefined} token */
function bearer(token) {
  return { authorization: `Bearer ${token}` };
}

/**
 * Makes a call that needs no idempotency key.
 * @template {keyof Routes} Route
 * @param {Route} route
 * @param {Fields} fields those that the route names go into its path. Undefined ones are left out.
 * @param {Record<string, string>} headers
 * @returns {Promise<Routes[Route]>}
 */
export async function call(route, fields = {}, headers = {}) {
  const [method, template] = route.split(" /");
  const path = template.replace(/{(\w+)}/g, (_, name) => encodeURIComponent(String(fields[name])));
  const rest = Object.entries(fields).filter(
    ([name, value]) => value !== undefined && !template.includes(`{${name}}`),
  );
  const token = session()?.token;
  const allHeaders = { ...headers, ...bearer(token) };
  try {
    if (method !== "GET" && method !== "DELETE") {
      return await send(method, path, allHeaders, Object.fromEntries(rest));
    }
    const query = new URLSearchParams(rest.map(([name, value]) => [name, String(value)]));
    return await send(method, query.size > 0 ? `${path}?${query}` : path, allHeaders);
  } catch (error) {
    const isRejected = error instanceof ApiError && error.status === 401;
    if (isRejected && token && token === session()?.token) endSession(error.message);
    throw error;
  }
}

/**
 * Makes a call with an idempotency key. If the last one had this intent and got no answer, that one is
 * sent again unchanged.
 * @template {keyof Routes} Route
 * @param {Route} route
 * @param {Fields} fields
 * @param {string} intent what the user typed, where the same text can give other fields, as "in 2h" does
 * @returns {Promise<Routes[Route]>}
 */
export async function write(route, fields = {}, intent = JSON.stringify(fields)) {
  const last = unansweredWrite();
  const isRepeat = last?.route === route && last.intent === intent;
  const key = crypto.getRandomValues(new Uint32Array(4)).join("-");
  const sent = isRepeat ? last : { identity: session()?.identity, route, fields, intent, key };
  rememberUnanswered(sent);
  try {
    const answer = await call(route, sent.fields, { "idempotency-key": sent.key });
    rememberUnanswered(null);
    return answer;
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    // A repeat that was not let in says nothing about the first try.
    const isStillOpen = error.isUncertain || (isRepeat && [401, 429].includes(error.status));
    if (!isStillOpen) rememberUnanswered(null);
    if (error.isUncertain) {
      error.message += ". It may have been done. Press the button again: it is not done twice";
    }
    throw error;
  }
}

/**
 * The pages of a list, one after another.
 * @template {{ [Route in keyof Routes]: Routes[Route] extends Paged ? Route : never }[keyof Routes]} Route
 * @param {Route} route
 * @param {Fields} fields
 * @returns {AsyncGenerator<Routes[Route]>}
 */
export async function* pagesOf(route, fields = {}) {
  let page_token = "";
  do {
    const page = await call(route, { ...fields, page_token });
    yield page;
    page_token = page.next_page_token;
  } while (page_token);
}

/** @param {string} token */
export async function logInWithToken(token) {
  if (!/^[!-~]+$/.test(token)) throw new Error("a token has no spaces, and only ASCII characters");
  const { identity, read_only } = await send("GET", "v1/me", bearer(token));
  startSession({ token, identity, read_only });
}

/** @param {string} secret the last part of the link */
export async function logInWithLink(secret) {
  const { token } = await send("POST", "api/login", {}, secret);
  await logInWithToken(token);
}

/** A session that came from a link ends on the controller too. A token stays valid. */
export async function logOut() {
  const headers = bearer(session()?.token);
  history.replaceState(null, "", location.pathname);
  rememberUnanswered(null);
  endSession("");
  // This tab has forgotten the secret, whether or not the controller answers.
  await send("POST", "api/logout", headers).catch(() => {});
}
