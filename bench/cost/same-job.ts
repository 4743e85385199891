// The baselines for the interceptors alone: their job for a unary gRPC call, written by hand. Both
// make their abort reasons once, trust the headers to be well-formed, and map no errors.
import { AsyncLocalStorage } from "node:async_hooks";
import { randomBytes, randomUUID } from "node:crypto";
import { Code, ConnectError, type Interceptor } from "@connectrpc/connect";
import type { Pair } from "./by-hand.js";

interface Store {
  deadline: number;
  signal: AbortSignal;
  requestId: string;
  traceId: string;
}

interface Means {
  /** A signal that follows `sources` and `controller`, and what to call when the call is over. */
  link(controller: AbortController, sources: AbortSignal[]): [AbortSignal, (() => void)?];
  randomHex(length: number): string;
}

/** What Node offers for each need. */
export const USUAL: Means = {
  link: (controller, sources) => [AbortSignal.any([controller.signal, ...sources])],
  randomHex: (length) => randomBytes(length / 2).toString("hex"),
};

/** Cheaper ways: plain listeners, and the batches behind `randomUUID`. */
export const TUNED: Means = {
  link(controller, sources) {
    const onAbort = (event: Event): void => controller.abort((event.target as AbortSignal).reason);
    for (const source of sources) source.addEventListener("abort", onAbort);
    const unlink = (): void => {
      for (const source of sources) source.removeEventListener("abort", onAbort);
    };
    return [controller.signal, unlink];
  },
  randomHex: (length) => randomUUID().replaceAll("-", "").slice(-length),
};

const EXPIRED = new ConnectError("deadline exceeded", Code.DeadlineExceeded);
const ENDED = new ConnectError("the call has ended", Code.Canceled);
const UNIT_MS: Record<string, number> = { H: 3.6e6, M: 6e4, S: 1e3, m: 1, u: 1e-3, n: 1e-6 };

export function sameJobByHand({ link, randomHex }: Means): Pair {
  const storage = new AsyncLocalStorage<Store>();

  const server: Interceptor = (next) => async (req) => {
    const [, count, unit = "m"] = /^(\d+)(\w)$/.exec(req.header.get("grpc-timeout") ?? "") ?? [];
    const timeoutMs = Number(count ?? 30_000) * (UNIT_MS[unit] ?? 1);
    const controller = new AbortController();
    const [signal, unlink] = link(controller, [req.signal]);
    const timer = setTimeout(() => controller.abort(EXPIRED), timeoutMs);
    const requestId = req.header.get("x-request-id") ?? randomUUID();
    const traceId = req.header.get("traceparent")?.slice(3, 35) ?? randomHex(32);
    const store = { deadline: performance.now() + timeoutMs, signal, requestId, traceId };
    try {
      const res = await storage.run(store, next, { ...req, signal });
      res.header.set("x-request-id", requestId);
      return res;
    } finally {
      clearTimeout(timer);
      unlink?.();
      controller.abort(ENDED);
    }
  };

  const client: Interceptor = (next) => async (req) => {
    const store = storage.getStore();
    if (!store) return await next(req);
    const controller = new AbortController();
    const [signal, unlink] = link(controller, [store.signal, req.signal]);
    req.header.set("grpc-timeout", `${Math.floor(store.deadline - performance.now())}m`);
    req.header.set("x-request-id", store.requestId);
    req.header.set("traceparent", `00-${store.traceId}-${randomHex(16)}-01`);
    try {
      return await next({ ...req, signal });
    } finally {
      unlink?.();
      controller.abort(ENDED);
    }
  };

  return { server: [server], client: [client] };
}
