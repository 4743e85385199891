import type { IncomingHttpHeaders } from "node:http";
import { type ContextValues, createContextValues } from "@connectrpc/connect";
import { kArrival } from "../../call/arrival.js";
import type { CallInfo } from "../../call/telemetry.js";
import { MAX_TIMER_MS } from "../../context/lifetime.js";
import { CONNECT_TIMEOUT, formatTimeout, GRPC_TIMEOUT, parseTimeout } from "../../wire/timeout.js";

/** A request of `node:http`, `node:http2`, Express or Fastify. */
export interface NodeRequest {
  headers: IncomingHttpHeaders;
  socket?: {
    remoteAddress?: string | undefined;
    remotePort?: number | undefined;
    destroyed?: boolean;
  };
}

/**
 * For the adapter's `contextValues` option. It runs before Connect reads the body, so the
 * deadline counts from the request's arrival, and it gives log lines the caller's address.
 *
 * @example
 * const interceptors = [createServerInterceptor()];
 * connectNodeAdapter({ routes, interceptors, contextValues: recordArrival });
 */
export function recordArrival(request: NodeRequest): ContextValues {
  const { headers } = request;
  for (const name of [GRPC_TIMEOUT, CONNECT_TIMEOUT]) {
    const text = headers[name];
    if (typeof text !== "string") continue;
    const ms = parseTimeout(name, text);
    // Connect refuses a repeated header, and a long timeout overflows its timer, after which
    // its signal no longer shows a disconnect.
    if (ms > MAX_TIMER_MS || (ms >= 0 && text.includes(",")))
      headers[name] = formatTimeout(name, ms);
  }
  const arrival = { at: performance.now(), peer: peerOf(request), socket: request.socket };
  return createContextValues().set(kArrival, arrival);
}

export function peerOf({ socket }: NodeRequest): CallInfo["peer"] {
  const address = socket?.remoteAddress;
  return address === undefined ? undefined : { address, port: socket?.remotePort ?? 0 };
}
