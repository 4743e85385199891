// One service under test: the one that does the work, or a hop in front of it.
import http2 from "node:http2";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout } from "node:timers/promises";
import {
  Code,
  ConnectError,
  createClient,
  type HandlerContext,
  type Interceptor,
} from "@connectrpc/connect";
import { connectNodeAdapter, createGrpcTransport } from "@connectrpc/connect-node";
import {
  createAdmissionInterceptor,
  createClientInterceptor,
  createServerInterceptor,
} from "connectrpc-context";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { listenOnLoopback, serveCommands, workerConfig } from "../support/worker.js";
import type { Work } from "./shapes.js";

export type Variant = "alone" | "shedding" | "admission";

export interface ServiceConfig {
  variant: Variant;
  work: Work;
  next?: string | undefined;
}

type Handler = (request: unknown, handler: HandlerContext) => Promise<{ text?: string }>;

const { variant, work, next } = workerConfig<ServiceConfig>();

/** Slots behind a first-in first-out queue. A call that has ended gives up its slot at once. */
function pool(slots: number, ms: number): Handler {
  const waiting: (() => void)[] = [];
  let free = slots;
  return async (_, { signal }) => {
    if (free > 0) free--;
    else await new Promise<void>((resolve) => waiting.push(resolve));
    try {
      return await setTimeout(ms, {}, { signal });
    } finally {
      const first = waiting.shift();
      if (first) first();
      else free++;
    }
  };
}

function burn(ms: number): void {
  const end = performance.now() + ms;
  while (performance.now() < end);
}

function working(work: Work): Handler {
  if (work.kind === "pool") return pool(work.slots, work.ms);
  if (work.kind === "told")
    return (_, { requestHeader, signal }) =>
      setTimeout(Number(requestHeader.get("x-ms")), {}, { signal });
  if (work.kind === "cpu") {
    return async (_, { signal }) => {
      signal.throwIfAborted();
      burn(work.ms / 2);
      if (work.waitMs > 0) await setTimeout(work.waitMs, {}, { signal });
      burn(work.ms / 2);
      return {};
    };
  }
  const { ms, afterMs, fault } = work;
  let faultAt: number | undefined;
  return (_, { signal }) => {
    faultAt ??= performance.now() + afterMs;
    const sinceMs = performance.now() - faultAt;
    const during = sinceMs >= 0 && (sinceMs < fault.ms || fault.kind === "slower");
    if (!during) return setTimeout(ms, {}, { signal });
    if (fault.kind === "pause") burn(fault.ms);
    return setTimeout({ slower: fault.ms, pause: ms, outage: 60_000 }[fault.kind], {}, { signal });
  };
}

function forwarding(baseUrl: string): Record<"unary" | "get" | "put", Handler> {
  const library = variant === "admission";
  const interceptors = library ? [createClientInterceptor()] : [];
  const client = createClient(ProbeService, createGrpcTransport({ baseUrl, interceptors }));
  const forward =
    (method: "unary" | "get" | "put"): Handler =>
    async (_, { signal, timeoutMs }) => {
      await client[method]({}, library ? {} : { signal, timeoutMs: timeoutMs() });
      return {};
    };
  return { unary: forward("unary"), get: forward("get"), put: forward("put") };
}

/**
 * The method of @fastify/under-pressure: all calls are refused while the last sample of the event
 * loop's mean delay is too high. It samples ten times as often as that plugin's default, which
 * suits these deadlines better.
 */
function eventLoopShedding(): Interceptor {
  const [resolution, sampleMs, maxDelayMs] = [10, 100, 20];
  const delays = monitorEventLoopDelay({ resolution });
  delays.enable();
  let overloaded = false;
  setInterval(() => {
    overloaded = !(delays.mean / 1e6 - resolution <= maxDelayMs);
    delays.reset();
  }, sampleMs);
  const refusal = new ConnectError("under pressure", Code.ResourceExhausted);
  return (next) => (req) => (overloaded ? Promise.reject(refusal) : next(req));
}

const INTERCEPTORS: Record<Variant, () => Interceptor[]> = {
  alone: () => [],
  shedding: () => [eventLoopShedding()],
  admission: () => [createServerInterceptor({ trust: true }), createAdmissionInterceptor()],
};

// For the warm-up, Get answers at once, and Put is left to fail as unimplemented.
const get: Handler = async (_, { requestHeader, signal }) =>
  requestHeader.has("x-free") ? await setTimeout(work.ms, {}, { signal }) : {};
const service = next ? forwarding(next) : { unary: working(work), get };
const health = { ...ProbeService, typeName: "grpc.health.v1.Health" };
const check = { ...ProbeService.method.get, name: "Check", parent: health };
const adapter = connectNodeAdapter({
  interceptors: INTERCEPTORS[variant](),
  routes: (router) => router.service(ProbeService, service).rpc(check, () => ({})),
});
// All callers share one connection, which Node would close after a thousand of them have left.
const limits = { maxSessionMemory: 1000, streamResetBurst: 1e6, streamResetRate: 1e6 };
serveCommands(await listenOnLoopback(http2.createServer(limits, adapter)), () => {});
