// Which requests have a context already. The ambient context cannot tell, as it may be another's.
import { randomHex } from "../support/random-hex.js";
import { requestContexts } from "./context-of.js";
import type { ServerCall } from "./server-call.js";
import { methodName } from "./telemetry.js";

/**
 * Connect shows an interceptor nothing of the platform's request but a copy of its headers. So a
 * request that may be an RPC gets a ticket in this header, which the server interceptor takes out.
 */
export const TICKET = "connectrpc-context-entered";

/** The end of a path that names a service, by its package or its capital, and a method. */
const RPC_PATH = /\/((?:[\w.]+\.[A-Za-z_]|[A-Z])\w*\/\w+)$/;

const byRequest = new WeakMap<object, ServerCall | undefined>();
/** By ticket and method, so that a ticket which a route has sent on opens no other method. */
const byTicket = new Map<string, ServerCall>();

/** The call as which `request`, an object of the platform's, has entered. */
export function enteredAs(request: object | undefined): ServerCall | undefined {
  return request && byRequest.get(request);
}

/** Notes that `request` is served as `call`. The result takes that back. */
export function noteEntry(request: object, call: ServerCall): () => void {
  const before = byRequest.get(request);
  byRequest.set(request, call);
  requestContexts.set(request, call.ctx);
  return () => void (byRequest.get(request) === call && byRequest.set(request, before));
}

/** A ticket for a plain HTTP call, if its path may be an RPC's. It is good while the call's job runs. */
export function ticketFor(call: ServerCall, path: string): string | undefined {
  const method = RPC_PATH.exec(path.slice(path.lastIndexOf("/", path.lastIndexOf("/") - 1)))?.[1];
  if (method === undefined) return undefined;
  const ticket = randomHex(32);
  byTicket.set(ticket + method, call);
  call.onEnd(() => call.steps.onIdle(() => byTicket.delete(ticket + method)));
  return ticket;
}

/** The call that the ticket of an RPC stands for. */
export function redeem(
  ticket: string,
  method: Parameters<typeof methodName>[0],
): ServerCall | undefined {
  return byTicket.get(ticket + methodName(method));
}
