/** The members of `RequestInit` that a `Request` has too, as getters, which a spread would miss. */
const MEMBERS = [
  "body",
  "cache",
  "credentials",
  "duplex",
  "integrity",
  "keepalive",
  "method",
  "mode",
  "redirect",
  "referrer",
  "referrerPolicy",
];

/** The options that `source` has, as a plain object. */
function membersOf(source: RequestInit | undefined): RequestInit {
  const members: Record<string, unknown> = { ...source };
  for (const name of MEMBERS) {
    const value = (source as Record<string, unknown> | undefined)?.[name];
    if (value !== undefined) members[name] = value;
  }
  return members;
}

/** An `init` to which headers and a signal can be added, and that means what the given one does. */
export function initFor(init: RequestInit | undefined, request: Request | undefined): RequestInit {
  const members = membersOf(init);
  // Any `init` resets these two of a request.
  if (!request || Object.keys(members).length > 0) return members;
  return { referrer: request.referrer, referrerPolicy: request.referrerPolicy };
}
