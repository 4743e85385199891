import { Code, ConnectError } from "@connectrpc/connect";
import { current, run } from "../context/ambient.js";
import type { CancelContext, Context } from "../context/context.js";
import { nodeOf } from "../context/context-node.js";
import { withoutCancel, withValue } from "../context/derive.js";
import { contextErrorIn } from "../context/ending.js";
import { endJob } from "../context/inherit.js";
import { abortable } from "../context/wait.js";
import { kTransaction } from "../keys.js";
import { printError } from "../logging/logger.js";
import { checkCount, checkFunction, checkPositive } from "../support/check.js";
import { warnOfUnknown } from "../support/warn.js";
import { detachedJob } from "./detached-job.js";

export interface BackgroundTasksOptions {
  /** How long each task may take. Default 30,000. */
  timeoutMs?: number;
  /** How many tasks may be running. Default 1,000. */
  maxPending?: number;
  /** Gets each failure, with the task's context. Default: the logger, else standard error. */
  onError?: (error: unknown, ctx: Context) => unknown;
}

export interface BackgroundTaskOptions {
  /** Whose values, IDs and logger the task keeps. Default `current()`. */
  parent?: Context;
  /** Replaces the timeout that all tasks have. */
  timeoutMs?: number;
}

export interface BackgroundTasks {
  /**
   * Starts `fn` without the deadline, cancellation and transaction of its parent.
   * Throws ResourceExhausted past `maxPending`, and Unavailable once `drain` has been called.
   */
  start(fn: (ctx: Context) => unknown, options?: BackgroundTaskOptions): void;
  /**
   * Refuses new tasks and resolves when the running ones have settled. If `ctx` ends first, it
   * cancels those left, reports each as failed, and resolves without waiting for them.
   */
  drain(ctx: Context): Promise<void>;
}

/**
 * A bounded set of tasks that outlive the calls that start them.
 *
 * @example
 * const tasks = createBackgroundTasks({ timeoutMs: 10_000 });
 * tasks.start((ctx) => sendReceipt(item, ctx.signal));
 */
export function createBackgroundTasks(options: BackgroundTasksOptions = {}): BackgroundTasks {
  const { timeoutMs: defaultTimeoutMs = 30_000, maxPending = 1000, onError } = options;
  warnOfUnknown("createBackgroundTasks", options, ["timeoutMs", "maxPending", "onError"]);
  checkPositive(defaultTimeoutMs, "timeoutMs");
  checkCount(1, maxPending, "maxPending");
  if (onError !== undefined) checkFunction(onError, "onError");
  const pending = new Map<CancelContext, Promise<void>>();
  const abandoned = new WeakSet<Context>();
  let draining = false;

  async function report(error: unknown, ctx: Context): Promise<void> {
    if (!onError) return printError(ctx, error, "background task failed");
    try {
      await run(ctx, () => onError(error, ctx));
    } catch (hookError) {
      printError(ctx, error, "background task failed");
      printError(ctx, hookError, "onError failed");
    }
  }

  async function supervise(ctx: CancelContext, fn: (ctx: Context) => unknown): Promise<void> {
    try {
      await fn(ctx);
    } catch (error) {
      const echo = contextErrorIn(error) === ctx.err;
      // A task that ends by its timeout has an ended context; the hook may have work to do.
      if (!(echo && abandoned.has(ctx))) await report(error, withoutCancel(ctx));
    } finally {
      pending.delete(ctx);
      endJob(nodeOf(ctx).lifetime);
    }
  }

  return {
    start(fn, given = {}) {
      const { parent = current(), timeoutMs = defaultTimeoutMs } = given;
      warnOfUnknown("tasks.start", given, ["parent", "timeoutMs"]);
      checkFunction(fn, "fn");
      checkPositive(timeoutMs, "timeoutMs");
      if (draining) throw new ConnectError("background tasks are draining", Code.Unavailable);
      if (pending.size >= maxPending) {
        const message = `too many background tasks: maxPending is ${maxPending}`;
        throw new ConnectError(message, Code.ResourceExhausted);
      }
      const outside = withValue(parent, kTransaction, undefined);
      const ctx = detachedJob(outside, "backgroundTask", timeoutMs);
      // The task begins a microtask later, so that it is counted before it can start others.
      pending.set(
        ctx,
        run(ctx, () => Promise.resolve().then(() => supervise(ctx, fn))),
      );
    },

    async drain(ctx) {
      nodeOf(ctx);
      draining = true;
      await abortable(ctx, Promise.all(pending.values())).catch(() => {
        for (const task of pending.keys()) {
          if (abandoned.has(task)) continue;
          abandoned.add(task);
          task.cancel(ctx.cause);
          // Reported now, since the process may exit before the task notices.
          void report(task.err, withoutCancel(task));
        }
      });
    },
  };
}
