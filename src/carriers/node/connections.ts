import type { EventEmitter } from "node:events";
import type { Server as HttpServer, IncomingMessage, ServerResponse } from "node:http";
import type { Http2Session, Http2Stream } from "node:http2";
import type { Server, Socket } from "node:net";
import { setImmediate } from "node:timers/promises";
import { Server as TlsServer } from "node:tls";
import { entrance } from "../../call/entered.js";
import { kCutByShutdown } from "../../call/outcome.js";
import { current, enter } from "../../context/ambient.js";
import type { Context } from "../../context/context.js";
import { withTimeout, withValue } from "../../context/derive.js";
import { abortable } from "../../context/wait.js";
import { Steps } from "../../support/steps.js";
import { emitWithin } from "./emit-within.js";
import { onClose } from "./on-close.js";

/** The events with which Node hands over a request and its response. */
const REQUEST_EVENTS = ["request", "checkContinue", "checkExpectation"];

/** How long a connection that has sent nothing gets to begin a request. It may be only a probe. */
const SILENT_MS = 1000;

/** The open connections and requests of one server, on HTTP/1.1 and HTTP/2. */
export class Connections {
  readonly #server: Server & Partial<Pick<HttpServer, "closeIdleConnections">>;
  readonly #sockets = new Set<Socket>();
  /** What HTTP is spoken on: the sockets, or on TLS those that wrap them. */
  readonly #plain = new Set<Socket>();
  /** The handlers, and what they have started. */
  readonly #work = new Steps();
  readonly #entrance = entrance(this.#work);
  readonly #sessions = new Set<Http2Session>();
  readonly #streams = new Set<Http2Stream>();
  readonly #responses = new Set<ServerResponse>();
  #stopping = false;
  #closedIdle = false;
  #onChange: (() => void) | undefined;

  constructor(server: Server) {
    this.#server = server;
    server.on("connection", (socket: Socket) => this.#track(this.#sockets, socket));
    server.on(server instanceof TlsServer ? "secureConnection" : "connection", (socket: Socket) => {
      this.#track(
        this.#plain,
        socket.once("finish", () => this.#onChange?.()),
      );
    });
    server.on("session", (session: Http2Session) => {
      this.#track(this.#sessions, session);
      // Its TLS handshake was under way when the server stopped.
      if (this.#stopping) session.close();
    });
    server.prependListener("stream", (stream: Http2Stream) => this.#track(this.#streams, stream));
    for (const event of REQUEST_EVENTS) {
      listenBeside(server, event, (request, response) => {
        this.#entrance.note(request);
        this.#onResponse(response);
      });
    }
  }

  get busy(): boolean {
    return this.#responses.size + this.#streams.size > 0;
  }

  /** Accepts no more connections, and tells each caller to send no more calls on its own. */
  stopAccepting(): void {
    const server = this.#server;
    this.#stopping = true;
    // `close` calls this method, which `#closeIdle` calls when that is safe.
    const { closeIdleConnections } = server;
    server.closeIdleConnections = () => {};
    server.close();
    server.closeIdleConnections = closeIdleConnections;
    this.#closeIdle();
    for (const session of this.#sessions) session.close();
    const lastOfEach = new Map([...this.#responses].map((one) => [one.req.socket, one]));
    for (const response of lastOfEach.values()) closeAfter(response);
  }

  /** Resolves when no request is arriving or open and all their work has stopped, or when `ctx` ends. */
  async idle(ctx: Context): Promise<void> {
    const patience = withTimeout(ctx, SILENT_MS);
    const isSilent = (): boolean => this.#sockets.size > this.#plain.size || this.#hasOpen(0);
    const isIdle = (): boolean => !this.busy && !this.#hasOpen(1) && !this.#work.busy;
    await this.#until(() => !isSilent(), patience);
    patience.cancel();
    do {
      await this.#until(() => !this.busy && !this.#hasOpen(1), ctx);
      await abortable(ctx, new Promise<void>((resolve) => this.#work.onIdle(resolve))).catch(
        () => {},
      );
      // Work may go on with its next call in the same turn.
      await setImmediate();
    } while (!isIdle() && !ctx.err);
  }

  /** Whether a connection that has not been ended has sent at least `bytes`. */
  #hasOpen(bytes: number): boolean {
    for (const { writableEnded, bytesRead } of this.#plain)
      if (!writableEnded && bytesRead >= bytes) return true;
    return false;
  }

  /** Resolves when no connection or request is open, or when `ctx` ends. */
  closed(ctx: Context): Promise<void> {
    return this.#until(() => this.#sockets.size === 0 && !this.busy, ctx);
  }

  /** Closes every connection. The calls on them end as a shutdown, and not as a cancel. */
  async cut(): Promise<void> {
    this.#entrance.close();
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

  #onResponse(response: ServerResponse): void {
    const { socket } = response.req;
    if (socket.destroyed) return;
    const forget = (): void => {
      stopListening();
      this.#responses.delete(response);
      this.#closeIdle();
      this.#onChange?.();
    };
    // A response that waits behind another, or answers a HEAD on HTTP/2, hears of no closing.
    const stopListening = onClose(socket, forget);
    this.#responses.add(response.once("close", forget));
    if (this.#stopping) closeAfter(response);
  }

  /** Node takes a connection for idle once its answer has been ended, though that is still unsent. */
  #closeIdle(): void {
    if (!this.#stopping || this.#closedIdle) return;
    for (const { writableEnded, req } of this.#responses) {
      if (writableEnded && req.httpVersionMajor === 1) return;
    }
    this.#closedIdle = true;
    this.#server.closeIdleConnections?.();
  }

  async #until(condition: () => boolean, ctx: Context): Promise<void> {
    while (!condition() && !ctx.err) {
      const changed = new Promise<void>((resolve) => {
        this.#onChange = resolve;
      });
      await abortable(ctx, changed).catch(() => {});
    }
  }
}

/**
 * Listens to `event` once the application does. Node acts otherwise for these events when they have
 * a listener: on HTTP/2, one for `request` takes over the trailers of every stream.
 */
function listenBeside(
  server: Server,
  event: string,
  listener: (request: IncomingMessage, response: ServerResponse) => void,
): void {
  const onNewListener = (name: string): void => {
    if (name === event) server.off("newListener", onNewListener).prependListener(event, listener);
  };
  if (server.listenerCount(event) > 0) server.prependListener(event, listener);
  else server.on("newListener", onNewListener);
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
  return enter(withValue(current(), kCutByShutdown, true), emit);
}
