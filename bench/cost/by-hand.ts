// The baselines: what a team writes without this library.
import { AsyncLocalStorage } from "node:async_hooks";
import { randomUUID } from "node:crypto";
import { Code, ConnectError, type Interceptor } from "@connectrpc/connect";
import {
  type Attributes,
  type Context,
  context,
  metrics,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  type TextMapGetter,
  type TextMapSetter,
  trace,
} from "@opentelemetry/api";
import { W3CTraceContextPropagator } from "@opentelemetry/core";

export interface Pair {
  server: Interceptor[];
  client: Interceptor[];
}

const getter: TextMapGetter<Headers> = {
  get: (header, name) => header.get(name) ?? undefined,
  keys: (header) => [...header.keys()],
};
const setter: TextMapSetter<Headers> = { set: (header, name, value) => header.set(name, value) };

/** AsyncLocalStorage, a request ID and OpenTelemetry's W3C propagator. */
export function idsByHand(): Pair {
  const storage = new AsyncLocalStorage<{ requestId: string; otel: Context }>();
  const w3c = new W3CTraceContextPropagator();
  const server: Interceptor = (next) => (req) => {
    const requestId = req.header.get("x-request-id") ?? randomUUID();
    return storage.run(
      { requestId, otel: w3c.extract(ROOT_CONTEXT, req.header, getter) },
      next,
      req,
    );
  };
  const client: Interceptor = (next) => (req) => {
    const store = storage.getStore();
    req.header.set("x-request-id", store?.requestId ?? randomUUID());
    w3c.inject(store?.otel ?? ROOT_CONTEXT, req.header, setter);
    return next(req);
  };
  return { server: [server], client: [client] };
}

/** The spans and metrics that `openTelemetry()` makes, for unary calls, and a request ID. */
export function telemetryByHand(): Pair {
  const kRequestId = Symbol("request ID");
  const tracer = trace.getTracer("by hand");

  function spans(side: "server" | "client"): Interceptor {
    const duration = metrics.getMeter("by hand").createHistogram(`rpc.${side}.call.duration`);
    const isServer = side === "server";
    return (next) => async (req) => {
      const startedAt = performance.now();
      const name = `${req.service.typeName}/${req.method.name}`;
      const { hostname, port } = new URL(req.url);
      const rpc = { "rpc.system.name": "grpc", "rpc.method": name };
      const attributes = { ...rpc, "server.address": hostname, "server.port": Number(port) };
      const parent = isServer
        ? propagation
            .extract(ROOT_CONTEXT, req.header, getter)
            .setValue(kRequestId, req.header.get("x-request-id") ?? randomUUID())
        : context.active();
      const span = tracer.startSpan(
        name,
        { kind: isServer ? SpanKind.SERVER : SpanKind.CLIENT, attributes },
        parent,
      );
      const active = trace.setSpan(parent, span);
      span.setAttribute("timeout_ms", Number.parseInt(req.header.get("grpc-timeout") ?? "", 10));
      if (!isServer) {
        propagation.inject(active, req.header, setter);
        req.header.set("x-request-id", `${active.getValue(kRequestId)}`);
      }
      const status: Attributes = { "rpc.status_code": "OK" };
      try {
        return await context.with(active, () => next(req));
      } catch (error) {
        status["rpc.status_code"] = status["error.type"] = Code[ConnectError.from(error).code];
        span.setStatus({ code: SpanStatusCode.ERROR });
        throw error;
      } finally {
        span
          .setAttributes(status)
          .setAttribute("end_reason", req.signal.aborted ? "canceled" : "completed");
        span.end();
        duration.record(
          (performance.now() - startedAt) / 1000,
          { ...(isServer ? rpc : attributes), ...status },
          active,
        );
      }
    };
  }
  return { server: [spans("server")], client: [spans("client")] };
}
