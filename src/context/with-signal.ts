import { check } from "../support/check.js";
import { onAbort } from "../support/signals.js";
import type { CancelContext, Context } from "./context.js";
import { cancelable } from "./derive.js";
import { canceled, deadlineExceeded, isTimeout } from "./ending.js";
import type { Lifetime } from "./lifetime.js";

interface Followers {
  readonly lifetimes: Set<Lifetime>;
  readonly stop: () => void;
}

/** All the followers of a signal share one listener, or Node would warn at the 11th. */
const followers = new WeakMap<AbortSignal, Followers>();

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
  if (signal.aborted) endAll([lifetime], signal.reason);
  const { lifetimes, stop } = followers.get(signal) ?? follow(signal);
  lifetimes.add(lifetime);
  lifetime.watch(() => {
    lifetimes.delete(lifetime);
    if (lifetimes.size === 0 && followers.delete(signal)) stop();
  });
  return ctx;
}

function follow(signal: AbortSignal): Followers {
  const lifetimes = new Set<Lifetime>();
  const entry = { lifetimes, stop: onAbort(signal, (reason) => endAll(lifetimes, reason)) };
  followers.set(signal, entry);
  return entry;
}

function endAll(lifetimes: Iterable<Lifetime>, reason: unknown): void {
  const ending = isTimeout(reason) ? deadlineExceeded(reason) : canceled(reason);
  for (const lifetime of lifetimes) lifetime.end(ending);
}
