// What the three services share: their interceptors, their start and their stop.
import type { AddressInfo, Server } from "node:net";
import type { DescService } from "@bufbuild/protobuf";
import {
  type Client,
  type ConnectRouter,
  createClient,
  type Interceptor,
} from "@connectrpc/connect";
import { connectNodeAdapter, createGrpcTransport } from "@connectrpc/connect-node";
import {
  background,
  createBackgroundTasks,
  createClientInterceptor,
  createServerInterceptor,
  type ServerInterceptorOptions,
  withCancel,
} from "connectrpc-context";
import { createShutdown, recordArrival } from "connectrpc-context/node";
import { openTelemetry } from "connectrpc-context/otel";
import { GRACE_MS, RESERVE_MS } from "./times.js";
import { noteArrival, startTracing } from "./tracing.js";

const [name = "service", downstreamUrl = ""] = process.argv.slice(2);
const tracing = startTracing(name);
const telemetry = openTelemetry();

export const tasks = createBackgroundTasks();

/** A gRPC client for the next service. */
export function downstream<S extends DescService>(service: S): Client<S> {
  const interceptor = createClientInterceptor({
    telemetry,
    // A reserve comes out of the context's time, and a suggestion has none to spare.
    reserveMs: (method) => (method.name === "Suggest" ? 0 : RESERVE_MS),
  });
  return createClient(
    service,
    createGrpcTransport({ baseUrl: downstreamUrl, interceptors: [interceptor] }),
  );
}

export function serve(
  server: Server,
  routes: (router: ConnectRouter) => void,
  { graceMs = GRACE_MS, ...options }: ServerInterceptorOptions & { graceMs?: number } = {},
): void {
  const base = withCancel(background());
  const watches = withCancel(base);
  const common = { telemetry, explainDeadlines: true, ...options };
  const forCalls = createServerInterceptor({ base, ...common });
  const forWatches = createServerInterceptor({ base: watches, ...common });
  const interceptor: Interceptor = (next) => (req) =>
    (req.method.name.startsWith("Watch") ? forWatches : forCalls)(next)(req);
  server.on(
    "request",
    connectNodeAdapter({
      routes,
      interceptors: [interceptor, noteArrival],
      contextValues: recordArrival,
    }),
  );

  const shutDown = createShutdown(server, { base, tasks });
  void new Promise((resolve) => {
    for (const event of ["SIGTERM", "SIGINT", "disconnect"]) process.on(event, resolve);
  }).then(async () => {
    const stopped = shutDown(graceMs);
    // A watch does not end by itself, so its caller is sent elsewhere at once.
    watches.cancel();
    await stopped;
    await tracing.stop();
    process.exit(0);
  });

  // The program that started this process asks for the port, and later for the spans.
  process.on("message", async () => process.send?.(await tracing.takeSpans()));
  server.listen(0, "127.0.0.1", () => process.send?.((server.address() as AddressInfo).port));
}
