import type { Server } from "node:net";
import type { CancelContext, Context } from "../../context/context.js";
import { background, withCancel, withTimeout } from "../../context/derive.js";
import { check, checkFunction } from "../../support/check.js";
import { warnOfUnknown } from "../../support/warn.js";
import type { BackgroundTasks } from "../../tasks/background-tasks.js";
import { Connections } from "./connections.js";

export interface ShutdownOptions {
  /**
   * The server interceptor's `base`, which is cancelled when the grace period is over, so that
   * the calls left are answered as Unavailable. Without it their connections are cut.
   */
  base?: CancelContext;
  /** Tasks to drain, after the calls and within the same grace period. */
  tasks?: BackgroundTasks;
}

/** How long the last answers get to reach their callers, before connections are cut. */
const FLUSH_MS = 900;
/** How long calls get to hear that their connections were cut. */
const CUT_MS = 100;

/**
 * Returns a function that stops a server of `node:http`, `node:https` or `node:http2`. It refuses
 * new calls, and gives `graceMs` to requests, to their handlers and the work that those have left
 * running, and then to tasks. It resolves at most a second after that, with every connection closed.
 * Create it before the server listens.
 *
 * @example
 * const shutDown = createShutdown(server, { base, tasks });
 * process.on("SIGTERM", () => shutDown(10_000));
 */
export function createShutdown(
  server: Server,
  options: ShutdownOptions = {},
): (graceMs: number) => Promise<void> {
  const { base, tasks } = options;
  warnOfUnknown("createShutdown", options, ["base", "tasks"]);
  const isServer = typeof server?.getConnections === "function";
  check(isServer, "server", "a Node server, such as Fastify's app.server or Express's listen()");
  if (base !== undefined) checkFunction(base?.cancel, "base.cancel");
  if (tasks !== undefined) checkFunction(tasks?.drain, "tasks.drain");
  const connections = new Connections(server);
  const grace = withCancel(background());
  let stopping: Promise<void> | undefined;

  async function stop(): Promise<void> {
    connections.stopAccepting();
    // Calls first, since they may still start tasks.
    await connections.idle(grace);
    await tasks?.drain(grace);
    grace.cancel();

    base?.cancel();
    // Without `base`, nothing answers the calls that are left, so there is nothing to wait for.
    if (base || !connections.busy) await within(FLUSH_MS, (ctx) => connections.closed(ctx));
    await connections.cut();
    await within(CUT_MS, (ctx) => connections.closed(ctx));
  }

  return async (graceMs) => {
    check(typeof graceMs === "number" && graceMs >= 0, "graceMs", "a number, 0 or more");
    // A second call, as on a second signal, can shorten the grace period.
    const limit = withTimeout(grace, graceMs);
    void limit.done.then(() => grace.cancel(limit.cause));
    stopping ??= stop();
    await stopping;
  };
}

async function within(ms: number, wait: (ctx: Context) => Promise<void>): Promise<void> {
  const ctx = withTimeout(background(), ms);
  await wait(ctx);
  ctx.cancel();
}
