// One service under test: the one with the slots, or a hop in front of it.
import http2 from "node:http2";
import { setTimeout } from "node:timers/promises";
import { createClient, type HandlerContext, type Interceptor } from "@connectrpc/connect";
import { connectNodeAdapter, createGrpcTransport } from "@connectrpc/connect-node";
import {
  createAdmissionInterceptor,
  createClientInterceptor,
  createServerInterceptor,
} from "connectrpc-context";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { seededRandom } from "../support/random.js";
import { listenOnLoopback, serveCommands, workerConfig } from "../support/worker.js";

export interface ServiceConfig {
  library: boolean;
  slots: number;
  serviceMs: number;
  varying: boolean;
  next?: string | undefined;
}

const { library, slots, serviceMs, varying, next } = workerConfig<ServiceConfig>();

/** Log-normal with σ = 1. The draws repeat and are scaled, so that their mean is exact. */
function serviceTimes(): () => number {
  const random = seededRandom(5);
  const normal = (): number =>
    Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random());
  const draws = Array.from({ length: 250 }, () => (varying ? Math.exp(normal()) : 1));
  const scale = (serviceMs * draws.length) / draws.reduce((a, b) => a + b);
  let used = 0;
  return () => (draws[used++ % draws.length] ?? 1) * scale;
}

/** Connect alone: the same slots, behind a first-in first-out queue that honours the signal. */
function plainQueue(): Interceptor {
  const waiting: (() => void)[] = [];
  let free = slots;
  return (next) => async (req) => {
    if (free > 0) free--;
    else await new Promise<void>((resolve) => waiting.push(resolve));
    try {
      req.signal.throwIfAborted();
      return await next(req);
    } finally {
      const first = waiting.shift();
      if (first) first();
      else free++;
    }
  };
}

type Handler = (request: unknown, handler: HandlerContext) => Promise<{ text?: string }>;

function working(): Handler {
  const draw = serviceTimes();
  return (_, { signal }) => setTimeout(draw(), {}, { signal });
}

function forwarding(baseUrl: string): Handler {
  const interceptors = library ? [createClientInterceptor()] : [];
  const client = createClient(ProbeService, createGrpcTransport({ baseUrl, interceptors }));
  return (_, { signal, timeoutMs }) =>
    client.unary({}, library ? {} : { signal, timeoutMs: timeoutMs() });
}

const interceptors = library ? [createServerInterceptor()] : [];
if (!next)
  interceptors.push(library ? createAdmissionInterceptor({ maxConcurrency: slots }) : plainQueue());
const unary = next ? forwarding(next) : working();
const adapter = connectNodeAdapter({
  interceptors,
  routes: (router) => router.service(ProbeService, { unary }),
});
serveCommands(
  await listenOnLoopback(http2.createServer({ maxSessionMemory: 1000 }, adapter)),
  () => {},
);
