import { run } from "../context/ambient.js";
import type { Context } from "../context/context.js";
import { nodeOf } from "../context/context-node.js";
import { cancelable } from "../context/derive.js";
import { check, checkCount } from "../support/check.js";
import { warnOfUnknown } from "../support/warn.js";

type Task = (ctx: Context) => unknown;

type Results<Tasks extends readonly Task[]> = {
  -readonly [K in keyof Tasks]: Awaited<ReturnType<Tasks[K]>>;
};

export interface AllOptions {
  /** How many tasks run at once. Default: all of them. */
  limit?: number;
}

/**
 * Runs the tasks under a child of `ctx`, which is ambient in them and ends when `all` settles.
 * The first failure cancels that child, with the error as its cause, and is thrown once the
 * running tasks have settled. No task starts after the child has ended.
 *
 * @example
 * const [reservation, suggestion] = await all(current(), [
 *   () => inventory.reserve({ item }),
 *   () => inventory.suggest({ item }),
 * ]);
 */
export async function all<const Tasks extends readonly Task[]>(
  ctx: Context,
  tasks: Tasks,
  options: AllOptions = {},
): Promise<Results<Tasks>> {
  const { limit = Infinity } = options;
  warnOfUnknown("all", options, ["limit"]);
  const valid = Array.isArray(tasks) && tasks.every((task) => typeof task === "function");
  check(valid, "tasks", "an array of functions");
  checkCount(1, limit, "limit");
  const group = cancelable(nodeOf(ctx), "all");
  const results: unknown[] = new Array(tasks.length);
  const errors: unknown[] = [];
  const waiting = tasks.entries();

  async function work(): Promise<void> {
    try {
      for (const [index, task] of waiting) {
        group.throwIfDone();
        results[index] = await run(group, () => task(group));
      }
    } catch (error) {
      errors.push(error);
      group.cancel(error);
    }
  }

  await Promise.all(Array.from({ length: Math.min(limit, tasks.length) }, work));
  group.cancel();
  if (errors.length > 0) throw errors[0];
  return results as Results<Tasks>;
}
