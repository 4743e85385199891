import { members } from "./header-text.js";
import { REFUSED } from "./retry-headers.js";

/** Headers that describe one connection. In HTTP/2 trailers, most of them end a Node process. */
const CONNECTION =
  /^(connection|keep-alive|proxy-(connection|authenticate)|transfer-encoding|upgrade|te|trailer|http2-settings)$/;

/** Headers that describe one response, and that the protocol writes for itself. */
const FRAMING =
  /^(content-(type|length|encoding|range)|(grpc-|connect-)?accept-encoding|connect-content-encoding|grpc-(status|message|status-details-bin|encoding)|date)$/;

/** Headers that speak for the server that sent them, and must not seem to speak for this one. */
const OF_THEIR_SERVER =
  /^(set-cookie|server|via|x-powered-by|alt-svc|strict-transport-security|content-security-policy|access-control-.*|vary|location|cache-control|expires|etag|age)$/;

/** What Node refuses in a value, though `Headers` and an error in JSON can hold it. */
const UNSENDABLE = /[^\t -~\x80-\xff]/;

/** Whether `metadata` seems to have been taken from a response. */
function hasResponseHeaders(metadata: Headers): boolean {
  return [...metadata.keys()].some((name) => CONNECTION.test(name) || FRAMING.test(name));
}

/** What has been appended to `before`, or set in it, to make `now`. */
export function addedTo(before: Headers, now: Headers): Headers {
  const added = new Headers();
  const cookies = before.getSetCookie?.() ?? [];
  for (const [name, value] of now) {
    const old = before.get(name);
    if (value === old || (name === "set-cookie" && cookies.includes(value))) continue;
    const isAppended = old !== null && `${value} `.startsWith(`${old}, `);
    added.append(name, isAppended ? value.slice(old.length + 2) : value);
  }
  return added;
}

/** The entries of an error's metadata that are safe in a response of this server. */
export function sendable(metadata: Headers): [string, string][] {
  const copied = hasResponseHeaders(metadata);
  const named = members(metadata.get("connection")?.toLowerCase() ?? "");
  return [...metadata].filter(
    ([name, value]) =>
      !CONNECTION.test(name) &&
      !FRAMING.test(name) &&
      name !== REFUSED &&
      !named.includes(name) &&
      !UNSENDABLE.test(value) &&
      !(copied && OF_THEIR_SERVER.test(name)),
  );
}

/**
 * Removes the headers of one hop that a handler has copied into its response. One stays:
 * `Connection: close` as a header, with which a handler may mean to close its own connection.
 */
export function dropConnectionHeaders(response: { header: Headers; trailer: Headers }): void {
  for (const fields of [response.header, response.trailer]) {
    const found: string[] = [];
    fields.forEach((value, name) => {
      const own = fields === response.header && name === "connection" && value === "close";
      if (name === REFUSED || (CONNECTION.test(name) && !own)) found.push(name);
    });
    for (const name of found) fields.delete(name);
  }
}
