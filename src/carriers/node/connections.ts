import type { EventEmitter } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Http2Session } from "node:http2";
import type { Server, Socket } from "node:net";
import { setImmediate } from "node:timers/promises";
import { kCutByShutdown } from "../../call/outcome.js";
import { current, run } from "../../context/ambient.js";
import type { Context } from "../../context/context.js";
import { withValue } from "../../context/derive.js";
import { abortable } from "../../context/wait.js";
import { emitWithin } from "./emit-within.js";

/** The open connections and requests of one server, on HTTP/1.1 and HTTP/2. */
export class Connections {
  readonly #server: Server;
  readonly #sockets = new Set<Socket>();
  readonly #sessions = new Set<Http2Session>();
  readonly #responses = new Set<ServerResponse>();
  #stopping = false;
  #onChange: (() => void) | undefined;

  constructor(server: Server) {
    this.#server = server;
    server.on("connection", (socket: Socket) => this.#track(this.#sockets, socket));
    server.on("session", (session: Http2Session) => {
      this.#track(this.#sessions, session);
      // Its TLS handshake was under way when the server stopped.
      if (this.#stopping) session.close();
    });
    server.prependListener("request", (_: IncomingMessage, response: ServerResponse) => {
      this.#track(this.#responses, response);
      if (this.#stopping) closeAfter(response);
    });
  }

  get busy(): boolean {
    return this.#responses.size > 0;
  }

  /** Accepts no more connections, and tells each caller to send no more calls on its own. */
  stopAccepting(): void {
    this.#stopping = true;
    this.#server.close();
    for (const session of this.#sessions) session.close();
    for (const response of this.#responses) closeAfter(response);
  }

  /** Resolves when no request is open, or when `ctx` ends. */
  idle(ctx: Context): Promise<void> {
    return this.#untilEmpty(this.#responses, ctx);
  }

  /** Resolves when no connection or request is open, or when `ctx` ends. */
  async closed(ctx: Context): Promise<void> {
    await this.#untilEmpty(this.#sockets, ctx);
    await this.idle(ctx);
  }

  /** Closes every connection. The calls on them end as a shutdown, and not as a cancel. */
  async cut(): Promise<void> {
    for (const response of this.#responses) {
      emitWithin(response, asShutdown);
      emitWithin(response.req, asShutdown);
    }
    // Destroying a socket with unread input resets it. After a GOAWAY, Node's client takes a reset
    // for a clean end, and Connect 2.1 then leaves the call waiting. So the end is sent first.
    for (const socket of this.#sockets) socket.end();
    // That takes one whole turn of the event loop, and the first wait may be less than one.
    await setImmediate();
    await setImmediate();
    for (const socket of this.#sockets) socket.destroy();
  }

  #track<T extends EventEmitter>(open: Set<T>, item: T): void {
    open.add(item);
    item.once("close", () => {
      open.delete(item);
      this.#onChange?.();
    });
  }

  async #untilEmpty(open: Set<unknown>, ctx: Context): Promise<void> {
    while (open.size > 0 && !ctx.err) {
      const changed = new Promise<void>((resolve) => {
        this.#onChange = resolve;
      });
      await abortable(ctx, changed).catch(() => {});
    }
  }
}

/** Has an HTTP/1.1 connection close after this response. */
function closeAfter(response: ServerResponse): void {
  const { httpVersionMajor, socket } = response.req;
  if (httpVersionMajor !== 1) return;
  // A response that has begun can no longer say that its connection will close.
  if (response.headersSent) response.once("finish", () => socket.end());
  else response.shouldKeepAlive = false;
}

function asShutdown<T>(emit: () => T): T {
  return run(withValue(current(), kCutByShutdown, true), emit);
}
