import { current, run } from "../context/ambient.js";
import type { Context } from "../context/context.js";
import { endJob } from "../context/inherit.js";
import { checkFunction, checkPositive } from "../support/check.js";
import { warnOfUnknown } from "../support/warn.js";
import { detachedJob } from "./detached-job.js";

/**
 * Runs `fn` with the ambient context's IDs and values, and a timeout of its own (default 30,000) in
 * place of that context's deadline and cancellation. It is for clean-up, and for steps that must not
 * be parted.
 *
 * @example
 * await shield(() => inventory.reserve({ item }));
 */
export async function shield<T>(
  fn: (ctx: Context) => T | PromiseLike<T>,
  options: { timeoutMs?: number } = {},
): Promise<T> {
  const { timeoutMs = 30_000 } = options;
  warnOfUnknown("shield", options, ["timeoutMs"]);
  checkFunction(fn, "fn");
  checkPositive(timeoutMs, "timeoutMs");
  const ctx = detachedJob(current(), "shield", timeoutMs);
  try {
    return await run(ctx, async () => fn(ctx));
  } finally {
    endJob(ctx.lifetime);
  }
}
