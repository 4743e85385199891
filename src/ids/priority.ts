import { current } from "../context/ambient.js";
import type { Context } from "../context/context.js";
import { nodeOf } from "../context/context-node.js";
import { baggageOf } from "../context/identity.js";
import { check } from "../support/check.js";
import { PRIORITY_MEMBER } from "../wire/baggage.js";
import { withBaggage } from "./ids.js";

export type Priority = "critical" | "normal" | "sheddable";

/** From the last to be dropped to the first. */
export const PRIORITIES: readonly Priority[] = ["critical", "normal", "sheddable"];

/**
 * A child whose calls, and all that follow from them, have `priority`. An overloaded service with
 * the admission interceptor drops sheddable work first and critical work last.
 *
 * @example
 * await run(withPriority(current(), "sheddable"), () => inventory.suggest({ item }));
 */
export function withPriority(parent: Context, priority: Priority): Context {
  check(PRIORITIES.includes(priority), "priority", '"critical", "normal" or "sheddable"');
  return withBaggage(parent, PRIORITY_MEMBER, priority);
}

/** The context's priority: "normal" unless it, or a trusted caller, has set another. */
export function getPriority(ctx: Context = current()): Priority {
  const value = baggageOf(nodeOf(ctx).identity)?.get(PRIORITY_MEMBER)?.value;
  return PRIORITIES.find((priority) => priority === value) ?? "normal";
}
