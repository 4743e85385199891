// What is known of a request before a carrier gets it. The ambient context cannot tell, as that may be
// another request's.
import { randomHex } from "../support/random-hex.js";
import type { Steps } from "../support/steps.js";
import { requestContexts } from "./context-of.js";
import type { ServerCall } from "./server-call.js";

export interface Entry {
  /** The call as which it has entered already. */
  readonly outer?: ServerCall | undefined;
  /** What the shutdown of its server waits for. */
  readonly work?: Steps | undefined;
}

/**
 * Connect shows an interceptor nothing of the platform's request but a copy of its headers. So a
 * request that may be an RPC gets a ticket in this header, which the server interceptor takes out.
 */
export const TICKET = "connectrpc-context-entered";

/** The end of a path that names a service, by its package or its capital, and a method. */
const RPC_PATH = /^\/((?:[\w.]+\.[A-Za-z_]|[A-Z])\w*\/\w+)$/;

const byRequest = new WeakMap<object, Entry | undefined>();
const byTicket = new Map<string, Entry>();

/** What is known of `request`, an object of the platform's. */
export function entryOf(request: object | undefined): Entry | undefined {
  return request && byRequest.get(request);
}

/** Notes that `request` is served as `call`. The result takes that back. */
export function noteEntry(request: object, call: ServerCall): () => void {
  const before = byRequest.get(request);
  byRequest.set(request, { outer: call });
  requestContexts.set(request, call.ctx);
  return () => void (byRequest.get(request)?.outer === call && byRequest.set(request, before));
}

/**
 * A ticket for a plain HTTP call, if its path may be an RPC's. It is good while the call runs, and for
 * that method alone, since a route may send its headers on.
 */
export function ticketFor(call: ServerCall, path: string): string | undefined {
  const method = rpcIn(path);
  if (method === undefined) return undefined;
  const ticket = randomHex(32);
  byTicket.set(`${ticket} ${method}`, { outer: call });
  call.onEnd(() => call.steps.onIdle(() => byTicket.delete(`${ticket} ${method}`)));
  return ticket;
}

/** What the ticket of a call of `method` stands for. */
export function redeem(ticket: string, method: string): Entry | undefined {
  return (
    byTicket.get(`${ticket} ${method}`) ?? (ticket.includes(" ") ? undefined : byTicket.get(ticket))
  );
}

/** Has `work` count the work of each request that is given to `note`, until `close`. */
export function entrance(work: Steps): {
  note(request: { url?: string | undefined; headers: Record<string, unknown> }): void;
  close(): void;
} {
  const [entry, ticket] = [{ work }, randomHex(32)];
  byTicket.set(ticket, entry);
  return {
    note(request) {
      byRequest.set(request, entry);
      if (rpcIn(request.url?.split("?", 1)[0] ?? "")) request.headers[TICKET] = ticket;
    },
    close: () => void byTicket.delete(ticket),
  };
}

function rpcIn(path: string): string | undefined {
  const tail = path.slice(path.lastIndexOf("/", path.lastIndexOf("/") - 1));
  return tail.length > 1000 ? undefined : RPC_PATH.exec(tail)?.[1];
}
