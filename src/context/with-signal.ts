import { check } from "../support/check.js";
import type { CancelContext, Context } from "./context.js";
import { cancelable } from "./derive.js";
import { canceled, deadlineExceeded, type Ending, isTimeout } from "./ending.js";
import type { Lifetime } from "./lifetime.js";

/** All the followers of a signal share one listener, or Node would warn at the 11th. */
const followers = new WeakMap<AbortSignal, Set<Lifetime>>();

/**
 * Like `withCancel`, and it ends when `signal` aborts, with the reason as its cause:
 * as DeadlineExceeded if the reason is a timeout, else as Canceled.
 *
 * @example
 * using ctx = withSignal(current(), AbortSignal.timeout(500));
 */
export function withSignal(parent: Context, signal: AbortSignal): CancelContext {
  check(typeof signal?.addEventListener === "function", "signal", "an AbortSignal");
  const ctx = cancelable(parent, "withSignal");
  const { lifetime } = ctx;
  if (signal.aborted) lifetime.end(endingOf(signal));
  const all = followers.get(signal) ?? new Set();
  followers.set(signal, all.add(lifetime));
  // Adding a listener that is there already does nothing.
  signal.addEventListener("abort", endFollowers);
  lifetime.watch(() => {
    all.delete(lifetime);
    if (all.size === 0) signal.removeEventListener("abort", endFollowers);
  });
  return ctx;
}

function endFollowers(this: AbortSignal): void {
  const ending = endingOf(this);
  for (const lifetime of followers.get(this) ?? []) lifetime.end(ending);
}

function endingOf({ reason }: AbortSignal): Ending {
  return isTimeout(reason) ? deadlineExceeded(reason) : canceled(reason);
}
