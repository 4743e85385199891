import { check } from "./check.js";
import type { CancelContext, Context } from "./context.js";
import { cancelable } from "./derive.js";
import { canceled, deadlineExceeded, isTimeout } from "./ending.js";
import type { Lifetime } from "./lifetime.js";

/** All the followers of a signal share one listener, or Node would warn at the 11th. */
const followers = new WeakMap<AbortSignal, Set<() => void>>();

/**
 * Like `withCancel`, and it ends when `signal` aborts, with the reason as its cause:
 * as DeadlineExceeded if the reason is a timeout, else as Canceled.
 */
export function withSignal(parent: Context, signal: AbortSignal): CancelContext {
  check(typeof signal?.addEventListener === "function", "signal", "an AbortSignal");
  const ctx = cancelable(parent, "withSignal");
  followSignal(ctx.lifetime, signal, (reason) => {
    ctx.lifetime.end(isTimeout(reason) ? deadlineExceeded(reason) : canceled(reason));
  });
  return ctx;
}

/** Calls `onAbort` if `signal` aborts during `lifetime`. The signal keeps nothing after it. */
export function followSignal(
  lifetime: Lifetime,
  signal: AbortSignal,
  onAbort: (reason: unknown) => void,
): void {
  const follower = (): void => onAbort(signal.reason);
  if (signal.aborted) {
    follower();
    return;
  }
  const all = followers.get(signal) ?? new Set();
  if (all.size === 0) {
    followers.set(signal, all);
    signal.addEventListener("abort", tellFollowers);
  }
  all.add(follower);
  lifetime.watch(() => {
    all.delete(follower);
    if (all.size === 0) signal.removeEventListener("abort", tellFollowers);
  });
}

function tellFollowers(this: AbortSignal): void {
  for (const follower of followers.get(this) ?? []) follower();
}
