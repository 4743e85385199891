import { EventEmitter, once } from "node:events";
import type { Http2Session } from "node:http2";
import type { Server } from "node:net";
import {
  abortable,
  type BackgroundTasks,
  background,
  type CancelContext,
  type Context,
  withTimeout,
} from "connectrpc-context";

/**
 * Returns a function that stops `server`, of HTTP/1.1 or HTTP/2, after which the process can exit.
 * `base` is the context that the server interceptor was given.
 */
export function createShutdown(
  server: Server,
  base: CancelContext,
  tasks: BackgroundTasks,
): (graceMs: number) => Promise<void> {
  const sessions = new Set<Http2Session>();
  server.on("session", (session: Http2Session) => {
    sessions.add(session);
    session.on("close", () => sessions.delete(session));
  });

  const events = new EventEmitter();
  let open = 0;
  server.on("request", (_, response: EventEmitter) => {
    open++;
    response.on("close", () => --open || events.emit("idle"));
  });
  const idle = async (ctx: Context): Promise<void> => {
    if (open > 0) await abortable(ctx, once(events, "idle")).catch(() => {});
  };

  return async (graceMs) => {
    // Accept no more connections, and no more calls on those of HTTP/2.
    server.close();
    for (const session of sessions) session.close();

    // Calls first, since they may still start tasks.
    using grace = withTimeout(background(), graceMs);
    await idle(grace);
    await tasks.drain(grace);

    // The rest end as Unavailable, and that answer gets a moment to go out.
    base.cancel();
    using flush = withTimeout(background(), 1000);
    await idle(flush);
  };
}
