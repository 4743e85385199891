import { EventEmitter, once } from "node:events";
import type { Interceptor } from "@connectrpc/connect";
import { type Attributes, SpanKind, trace } from "@opentelemetry/api";
import { hrTimeToMilliseconds } from "@opentelemetry/core";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { resourceFromAttributes } from "@opentelemetry/resources";
import {
  BatchSpanProcessor,
  NodeTracerProvider,
  type SpanProcessor,
} from "@opentelemetry/sdk-trace-node";
import { current, getRequestId } from "connectrpc-context";

/** A finished span, in a form that can go from one process to another. */
export interface SpanData {
  service: string;
  name: string;
  isServer: boolean;
  traceId: string;
  spanId: string;
  parentId: string | undefined;
  startMs: number;
  durationMs: number;
  attributes: Attributes;
}

export interface Tracing {
  /** Waits until no span is open, and gives those that ended since it was last called. */
  takeSpans(): Promise<SpanData[]>;
  stop(): Promise<void>;
}

const MAX_KEPT = 1000;

/** Registers the SDK. Spans are kept for the report, and exported if an endpoint is set. */
export function startTracing(service: string): Tracing {
  const events = new EventEmitter();
  const ended: SpanData[] = [];
  let open = 0;
  const keeper: SpanProcessor = {
    onStart: () => void open++,
    onEnd(span) {
      const { traceId, spanId } = span.spanContext();
      ended.push({
        service,
        name: span.name,
        isServer: span.kind === SpanKind.SERVER,
        traceId,
        spanId,
        parentId: span.parentSpanContext?.spanId,
        startMs: hrTimeToMilliseconds(span.startTime),
        durationMs: hrTimeToMilliseconds(span.duration),
        attributes: span.attributes,
      });
      if (ended.length > MAX_KEPT) ended.shift();
      if (--open === 0) events.emit("idle");
    },
    forceFlush: async () => {},
    shutdown: async () => {},
  };
  const exporting = process.env.OTEL_EXPORTER_OTLP_ENDPOINT
    ? [new BatchSpanProcessor(new OTLPTraceExporter())]
    : [];
  const provider = new NodeTracerProvider({
    resource: resourceFromAttributes({ "service.name": service }),
    spanProcessors: [keeper, ...exporting],
  });
  provider.register();
  return {
    async takeSpans() {
      if (open > 0) await once(events, "idle");
      return ended.splice(0);
    },
    stop: () =>
      provider.shutdown().catch((error) => console.error(`${service}: no export: ${error}`)),
  };
}

/** Notes on the server span what the hop saw when the call arrived. */
export const noteArrival: Interceptor = (next) => (req) => {
  const name = ["grpc-timeout", "connect-timeout-ms"].find((name) => req.header.has(name));
  trace.getActiveSpan()?.setAttributes({
    "shop.timeout_header": name ? `${name}: ${req.header.get(name)}` : "none",
    "shop.left_ms": current().remainingMs(),
    "shop.request_id": getRequestId(),
  });
  return next(req);
};
