import type { IncomingHttpHeaders } from "node:http";
import { type ContextValues, createContextKey, createContextValues } from "@connectrpc/connect";
import { type CallInfo, type NodeSocket, peerOfSocket } from "../../call/telemetry.js";
import { MAX_TIMER_MS } from "../../context/lifetime.js";
import { shared } from "../../support/shared.js";
import { CONNECT_TIMEOUT, formatTimeout, GRPC_TIMEOUT, parseTimeout } from "../../wire/timeout.js";

/** A request of `node:http`, `node:http2`, Express or Fastify. */
export interface NodeRequest {
  headers: IncomingHttpHeaders;
  socket?: NodeSocket;
}

/** What `recordArrival` saw before Connect read the request's body. */
interface Arrival {
  /** On the clock of `performance.now()`. */
  readonly at: number;
  readonly peer: CallInfo["peer"];
  /** The connection, or on HTTP/2 the stream. It tells a caller that has gone from a shutdown. */
  readonly socket: NodeSocket | undefined;
}

export const kArrival = shared("arrival", () => createContextKey<Arrival | undefined>(undefined));

/**
 * For the adapter's `contextValues` option. It runs before Connect reads the body, so the
 * deadline counts from the request's arrival, and it gives log lines the caller's address.
 *
 * @example
 * const interceptors = [createServerInterceptor()];
 * connectNodeAdapter({ routes, interceptors, contextValues: recordArrival });
 */
export function recordArrival(request: NodeRequest): ContextValues {
  const { headers, socket } = request;
  for (const name of [GRPC_TIMEOUT, CONNECT_TIMEOUT]) {
    const text = headers[name];
    if (typeof text !== "string") continue;
    const ms = parseTimeout(name, text);
    // Connect refuses a repeated header, and a long timeout overflows its timer, after which
    // its signal no longer shows a disconnect.
    if (ms > MAX_TIMER_MS || (ms >= 0 && text.includes(",")))
      headers[name] = formatTimeout(name, ms);
  }
  const arrival = { at: performance.now(), peer: peerOfSocket(socket), socket };
  return createContextValues().set(kArrival, arrival);
}
