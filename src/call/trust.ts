// What a caller may set. With no `trust` option it may name itself, and gains no right.
import type { Identity } from "../context/identity.js";
import { warnOnce } from "../support/warn.js";
import { namesIn, PRIORITY_MEMBER, parseBaggage } from "../wire/baggage.js";

/** What the `trust` option has said of a caller. */
export type Trust = "accepted" | "rejected" | "unstated";

const NOT_CRITICAL =
  "a caller's claim to be critical was dropped; set the trust option to accept your own services";

/** What `option` says of `request`. It cannot accept a caller that was rejected `before`. */
export function trustOf<Req>(
  option: ((request: Req) => unknown) | undefined,
  request: Req,
  before: Trust = "unstated",
): Trust {
  if (!option) return before;
  // Only `true` will do: the promise of an async function would accept everyone.
  return option(request) === true && before !== "rejected" ? "accepted" : "rejected";
}

/** What is taken of a caller's `baggage` header, and what is not. Anyone may lower its priority. */
export function receiveBaggage(
  text: string | null,
  trust: Trust,
): Pick<Identity, "baggage" | "refusedBaggage"> {
  if (!text) return {};
  const sent = parseBaggage(text);
  if (trust === "accepted") return { baggage: sent };
  const priority = sent?.get(PRIORITY_MEMBER)?.value;
  if (priority === "critical") warnOnce(NOT_CRITICAL);
  const isTaken = (name: string): boolean =>
    name === PRIORITY_MEMBER
      ? priority === "sheddable"
      : trust === "unstated" && !(name.includes("%") && namesIn(name).has(PRIORITY_MEMBER));
  const taken = [...(sent ?? [])].filter(([name]) => isTaken(name));
  const baggage = taken.length > 0 ? new Map(taken) : undefined;
  if (trust === "rejected") return { baggage, refusedBaggage: text };
  // An agent may read a member that is malformed, or past a limit.
  const hasClaim = namesIn(text).has(PRIORITY_MEMBER);
  return { baggage, refusedBaggage: hasClaim ? PRIORITY_MEMBER : undefined };
}
