// The address of a page: #NAME/ARGUMENT?PARAMETERS. It holds all that is needed to show the page again.

export function currentAddress() {
  const [path, query = ""] = location.hash.slice(1).split(/\?(.*)/s);
  const [name, argument = ""] = path.split(/\/(.*)/s);
  return { path, name, argument: decoded(argument), parameters: new URLSearchParams(query) };
}

/** @param {string} text */
function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/**
 * @param {string} path
 * @param {Record<string, string | number | undefined>} parameters empty ones are left out
 */
export function address(path, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => (value ?? "") !== "");
  const query = new URLSearchParams(given.map(([name, value]) => [name, String(value)]));
  return query.size > 0 ? `#${path}?${query}` : `#${path}`;
}

/**
 * The present address, with other values for some parameters.
 * @param {Record<string, string | number | undefined>} changes
 */
export function addressWith(changes) {
  const { path, parameters } = currentAddress();
  return address(path, { ...Object.fromEntries(parameters), ...changes });
}

/** @param {string} name */
export function parameter(name) {
  return currentAddress().parameters.get(name) ?? "";
}

/**
 * Changes the address without leaving the page.
 * @param {Record<string, string | number | undefined>} changes
 */
export function setParameters(changes) {
  history.replaceState(null, "", addressWith(changes));
}
