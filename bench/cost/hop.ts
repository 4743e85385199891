// The process that is measured: a middle hop that passes each call on.
import http2 from "node:http2";
import { resolve } from "node:path";
import { type CallOptions, createClient, type HandlerContext } from "@connectrpc/connect";
import { connectNodeAdapter, createGrpcTransport } from "@connectrpc/connect-node";
import { metrics } from "@opentelemetry/api";
import { MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import { NodeTracerProvider } from "@opentelemetry/sdk-trace-node";
import {
  callOptions,
  contextOf,
  createAdmissionInterceptor,
  createClientInterceptor,
  createServerInterceptor,
  type ServerInterceptorOptions,
} from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { cpuMicros, listenOnLoopback, serveCommands, workerConfig } from "../support/worker.js";
import { idsByHand, type Pair, telemetryByHand } from "./by-hand.js";
import { sameJobByHand, TUNED } from "./same-job.js";

type Setup = Pair & { options?: (handler: HandlerContext) => CallOptions };

class IdleReader extends MetricReader {
  protected async onShutdown(): Promise<void> {}
  protected async onForceFlush(): Promise<void> {}
}

/** Spans and metrics are recorded and not exported, which would cost both sides the same. */
function registerSdk(): undefined {
  new NodeTracerProvider().register();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [new IdleReader()] }));
}

function forward(handler: HandlerContext): CallOptions {
  return { signal: handler.signal, timeoutMs: handler.timeoutMs() };
}

function library(options: ServerInterceptorOptions = {}): Pair {
  const client = createClientInterceptor({ telemetry: options.telemetry });
  return { server: [createServerInterceptor(options)], client: [client] };
}

/** The build in the checkout that `AGAINST` names, such as that of the last release. */
async function otherBuild(): Promise<Pair> {
  const build = await import(resolve(process.env.AGAINST ?? "", "dist/index.js"));
  return { server: [build.createServerInterceptor()], client: [build.createClientInterceptor()] };
}

const VARIANTS = {
  bare: () => ({ server: [], client: [], options: forward }),
  "bare again": () => ({ server: [], client: [], options: forward }),
  "by hand": () => ({ ...idsByHand(), options: forward }),
  "same job by hand": () => sameJobByHand(TUNED),
  "ambient: false": () => ({
    ...library({ ambient: false }),
    options: (handler) => callOptions(contextOf(handler)),
  }),
  defaults: () => library(),
  "the other build": otherBuild,
  "with idle timeouts": () => ({
    server: [createServerInterceptor({ idleTimeoutMs: 600_000 })],
    client: [createClientInterceptor({ idleTimeoutMs: 600_000 })],
  }),
  "with admission": () => {
    const { server, client } = library();
    return { server: [...server, createAdmissionInterceptor()], client };
  },
  "spans by hand": () => registerSdk() ?? { ...telemetryByHand(), options: forward },
  "openTelemetry()": () => registerSdk() ?? library({ telemetry: openTelemetry() }),
} satisfies Record<string, () => Setup | Promise<Setup>>;

export type Variant = keyof typeof VARIANTS;

const { variant, baseUrl } = workerConfig<{ variant: Variant; baseUrl: string }>();
const { server, client, options }: Setup = await VARIANTS[variant]();
const next = createClient(ProbeService, createGrpcTransport({ baseUrl, interceptors: client }));
const adapter = connectNodeAdapter({
  interceptors: server,
  routes: (router) =>
    router.service(ProbeService, {
      unary: ({ text }, handler) => next.unary({ text }, options?.(handler)),
      async *serverStream({ text }, handler) {
        yield* next.serverStream({ text }, options?.(handler));
      },
    }),
});

const url = await listenOnLoopback(http2.createServer({ maxSessionMemory: 1000 }, adapter));
serveCommands<"cpu" | "heap">(url, (command) => {
  if (command === "cpu") return cpuMicros();
  globalThis.gc?.();
  return process.memoryUsage().heapUsed;
});
