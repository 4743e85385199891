import { check } from "../support/check.js";
import { onAbort } from "../support/signals.js";
import type { CancelContext, Context } from "./context.js";
import { cancelable } from "./derive.js";
import { canceled, deadlineExceeded, type Ending, isTimeout } from "./ending.js";
import type { Lifetime } from "./lifetime.js";

/** All the followers of a signal share one listener, or Node would warn at the 11th. */
const followersOf = new WeakMap<AbortSignal, Followers>();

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
  endOnAbort(ctx.lifetime, signal);
  return ctx;
}

export function endOnAbort(lifetime: Lifetime, signal: AbortSignal): void {
  if (signal.aborted) lifetime.end(endingFor(signal.reason));
  else (followersOf.get(signal) ?? new Followers(signal)).add(lifetime);
}

function endingFor(reason: unknown): Ending {
  return isTimeout(reason) ? deadlineExceeded(reason) : canceled(reason);
}

/** The lifetimes that end with one signal. */
class Followers {
  readonly #all = new Set<Lifetime>();
  readonly #stop: () => void;

  constructor(signal: AbortSignal) {
    const unlisten = onAbort(signal, (reason) => {
      const ending = endingFor(reason);
      for (const lifetime of this.#all) lifetime.end(ending);
    });
    followersOf.set(signal, this);
    this.#stop = () => void (followersOf.delete(signal) && unlisten());
  }

  add(lifetime: Lifetime): void {
    this.#all.add(lifetime);
    lifetime.watch(() => {
      if (this.#all.delete(lifetime) && this.#all.size === 0) this.#stop();
    });
  }
}
