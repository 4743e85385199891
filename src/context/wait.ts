import { checkFunction, checkNumber } from "../support/check.js";
import type { Context } from "./context.js";
import { nodeOf } from "./context-node.js";
import { Lifetime } from "./lifetime.js";

/**
 * Settles as `promise` does, or rejects with `ctx.err` if the context ends first.
 * The work behind the promise goes on, and its later rejection is ignored.
 *
 * @example
 * await abortable(current(), publish({ item, headers: {} }));
 */
export function abortable<T>(ctx: Context, promise: PromiseLike<T>): Promise<T> {
  const { lifetime } = nodeOf(ctx);
  // Not Promise.race with `done`, which would keep every race for as long as the context lives.
  return new Promise((resolve, reject) => {
    const onEnd = (): void => {
      lifetime.hold(-1);
      reject(ctx.err);
    };
    const settle =
      <V>(finish: (outcome: V) => void) =>
      (outcome: V): void => {
        if (lifetime.poll()) return;
        lifetime.unwatch(onEnd);
        lifetime.hold(-1);
        finish(outcome);
      };
    lifetime.hold(1);
    lifetime.watch(onEnd);
    Promise.resolve(promise).then(settle(resolve), settle(reject));
  });
}

/**
 * Resolves after `ms`, or rejects with `ctx.err` if the context ends first.
 *
 * @example
 * await sleep(current(), 100);
 */
export function sleep(ctx: Context, ms: number): Promise<void> {
  const { lifetime } = nodeOf(ctx);
  checkNumber(ms, "ms");
  // At least one timer turn, so that a loop of short sleeps lets other work run. A finite
  // length gives even an endless sleep a timer that keeps the process alive.
  const nap = new Lifetime(lifetime, Math.min(Math.max(ms, 1), Number.MAX_SAFE_INTEGER));
  return nap.done.then(() => {
    if (nap.poll() === lifetime.poll()) ctx.throwIfDone();
  });
}

/**
 * Calls `fn` once, asynchronously, after `ctx` ends, under the context that is ambient now.
 * The returned function takes the order back, and says whether it was in time to do so.
 *
 * @example
 * const stop = afterFunc(current(), () => console.log("the call ended first"));
 * await publish({ item, headers: {} }).finally(stop);
 */
export function afterFunc(ctx: Context, fn: () => void): () => boolean {
  const { lifetime } = nodeOf(ctx);
  checkFunction(fn, "fn");
  let waiting = true;
  let start!: () => void;
  // A promise reaction runs under the ambient context in which it was registered.
  new Promise<void>((resolve) => {
    start = () => resolve();
  }).then(() => fn());
  lifetime.watch(start);
  return () => {
    const stopped = waiting && !lifetime.poll();
    waiting = false;
    if (stopped) lifetime.unwatch(start);
    return stopped;
  };
}
