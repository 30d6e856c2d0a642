// Who is logged in. The session lives in this tab alone, and is no cookie.

/** @type {(reason: string) => void} */
let listener = () => {};

/** @returns {Session | null} */
export function session() {
  return JSON.parse(sessionStorage.getItem("session") ?? "null");
}

/** "client", "isp" or "operator". */
export function role() {
  return session()?.identity.split(":")[0] ?? "";
}

export function isOperator() {
  return role() === "operator";
}

/** Absent unless the user is an ISP. */
export function ownAsn() {
  return role() === "isp" ? Number(session()?.identity.split(":")[1]) : undefined;
}

export function mayWrite() {
  return session()?.read_only === false;
}

/** @param {Session} started */
export function startSession(started) {
  sessionStorage.setItem("session", JSON.stringify(started));
}

/** @param {string} reason */
export function endSession(reason) {
  sessionStorage.removeItem("session");
  listener(reason);
}

/** @param {(reason: string) => void} newListener */
export function onSessionEnd(newListener) {
  listener = newListener;
}
