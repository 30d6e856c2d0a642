// Calls to the HTTP API of the node that served the page.

import { endSession, session, startSession } from "./session.js";

export class ApiError extends Error {
  /**
   * @param {string} message
   * @param {number} status 0 if no answer came
   * @param {string} field the request's field that is at fault, if one is
   */
  constructor(message, status, field = "") {
    super(message);
    this.status = status;
    this.field = field;
  }

  /** The call may have had its effect all the same. */
  get isUncertain() {
    return this.status === 0 || this.status >= 500;
  }
}

/**
 * The last write whose outcome is not known. Sent again, it has the same key, and so no second effect.
 * @type {{ call: string, key: string } | null}
 */
let unanswered = null;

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
  throw new ApiError(problem.message, response.status, problem.field);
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
 * Makes a call with an idempotency key.
 * @template {keyof Routes} Route
 * @param {Route} route
 * @param {Fields} fields
 * @returns {Promise<Routes[Route]>}
 */
export async function write(route, fields = {}) {
  const thisCall = JSON.stringify([route, fields]);
  if (unanswered?.call !== thisCall) {
    unanswered = { call: thisCall, key: crypto.getRandomValues(new Uint32Array(4)).join("-") };
  }
  try {
    const answer = await call(route, fields, { "idempotency-key": unanswered.key });
    unanswered = null;
    return answer;
  } catch (error) {
    if (error instanceof ApiError && !error.isUncertain) unanswered = null;
    throw error;
  }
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
  endSession("");
  // This tab has forgotten the secret, whether or not the controller answers.
  await send("POST", "api/logout", headers).catch(() => {});
}
