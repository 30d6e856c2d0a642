// Calls to the node that served the page. The session lives in this tab alone, and is no cookie.

export class LoggedOut extends Error {}

/** @returns {Session | null} */
export function session() {
  return JSON.parse(sessionStorage.getItem("session") ?? "null");
}

export function role() {
  return session()?.identity.split(":")[0];
}

/**
 * @template {keyof Answers} Name
 * @param {Name} name
 * @param {unknown} asked
 * @returns {Promise<Answers[Name]>}
 */
export async function call(name, asked = {}) {
  const headers = {
    "content-type": "application/json",
    authorization: `Bearer ${session()?.token}`,
  };
  const response = await fetch(`api/${name}`, {
    method: "POST",
    headers,
    body: JSON.stringify(asked),
  });
  if (response.ok) return response.json();
  const problem = await response.text();
  throw response.status === 401 ? new LoggedOut(problem) : new Error(problem);
}

/** @param {string} link */
export async function logIn(link) {
  sessionStorage.setItem("session", JSON.stringify(await call("login", link)));
}

export function forgetSession() {
  sessionStorage.removeItem("session");
}

/** An idempotency key. */
export function newKey() {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}
