import { check } from "../support/check.js";
import { onAbort } from "../support/signals.js";
import type { CancelContext, Context } from "./context.js";
import { cancelable } from "./derive.js";
import { canceled, deadlineExceeded, type Ending, isTimeout } from "./ending.js";
import { Lifetime } from "./lifetime.js";
import { followWeakly } from "./weak-child.js";

/** All the followers of a signal share one listener, or Node would warn at the 11th. */
const followersOf = new WeakMap<AbortSignal, Followers>();
/** These have a watcher that only tidies up. */
const following = new WeakSet<Lifetime>();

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
  if (signal.aborted) ctx.lifetime.end(endingFor(signal.reason));
  else (followersOf.get(signal) ?? new Followers(signal)).add(ctx.lifetime);
  return ctx;
}

function endingFor(reason: unknown): Ending {
  return isTimeout(reason) ? deadlineExceeded(reason) : canceled(reason);
}

/**
 * The lifetimes that end with one signal. Under `enforce: false` their parents may never end, so
 * after its request, one that nobody observes is not kept.
 */
class Followers {
  readonly #kept = new Set<Lifetime>();
  /** Those that were observed when their requests were over, the longest unchecked first. */
  readonly #lingering = new Set<Lifetime>();
  /** What the others follow. */
  #weak: Lifetime | undefined;
  readonly #stop: () => void;

  constructor(signal: AbortSignal) {
    const unlisten = onAbort(signal, (reason) => {
      const ending = endingFor(reason);
      for (const lifetime of this.#kept) lifetime.end(ending);
      this.#weak?.end(ending);
    });
    followersOf.set(signal, this);
    this.#stop = () => void (followersOf.delete(signal) && unlisten());
  }

  add(lifetime: Lifetime): void {
    const { enforced } = lifetime;
    const onRequestEnd = (): void => queueMicrotask(() => this.#letGo(lifetime));
    this.#kept.add(lifetime);
    if (enforced) {
      following.add(lifetime);
      enforced.watch(onRequestEnd);
      // Two for each new one, so that the checks keep up.
      const [first, second] = this.#lingering;
      for (const one of [first, second]) if (one) this.#letGo(one);
    }
    lifetime.watch(() => {
      enforced?.unwatch(onRequestEnd);
      this.#lingering.delete(lifetime);
      if (this.#kept.delete(lifetime) && this.#kept.size === 0 && !this.#weak) this.#stop();
    });
  }

  #letGo(lifetime: Lifetime): void {
    this.#lingering.delete(lifetime);
    if (lifetime.poll()) return;
    if (isObserved(lifetime)) {
      this.#lingering.add(lifetime);
      return;
    }
    this.#weak ??= new Lifetime(undefined);
    this.#kept.delete(lifetime);
    followWeakly(this.#weak, lifetime);
  }
}

function isObserved(lifetime: Lifetime): boolean {
  return lifetime.observers > Number(following.has(lifetime)) || lifetime.children.some(isObserved);
}
