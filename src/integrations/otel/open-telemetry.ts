import type { DescMethod } from "@bufbuild/protobuf";
import { ConnectError } from "@connectrpc/connect";
import {
  type Attributes,
  type Link,
  type MeterProvider,
  metrics,
  type Context as OtelContext,
  propagation,
  type Span,
  SpanKind,
  SpanStatusCode,
  type TextMapPropagator,
  type TracerProvider,
  trace,
} from "@opentelemetry/api";
import { isSentryOff } from "../../agents/parent.js";
import type { CallRecord } from "../../call/call-record.js";
import { isInterruption, type Outcome } from "../../call/outcome.js";
import {
  type CallInfo,
  type CallSpan,
  kTracing,
  setMessageTracing,
  type Telemetry,
  type Tracing,
} from "../../call/telemetry.js";
import type { Baggage } from "../../context/identity.js";
import { checkFunction } from "../../support/check.js";
import { warnOfUnknown } from "../../support/warn.js";
import { recordedSpan, writeTrace } from "../../wire/trace-context.js";
import { metricAttributes, startAttributes, statusAttributes } from "./attributes.js";
import { type Metrics, metricsOf } from "./metrics.js";
import {
  changeBaggage,
  OtelBridge,
  otelContextOf,
  spanIn,
  toSpanContext,
  toTrace,
} from "./otel-bridge.js";
import { serverParent } from "./server-parent.js";
import { injectSpan, isSentrys, lacksTraceparent, NO_PROPAGATOR } from "./trace-headers.js";
import { tracerOf } from "./tracer.js";

export interface OpenTelemetryOptions {
  /** Default: the global one, also if it is registered later. */
  tracerProvider?: TracerProvider;
  /** Default: the global one, also if it is registered later. */
  meterProvider?: MeterProvider;
  /** Reads and writes the trace headers. Default: the global one, else W3C Trace Context. */
  propagator?: TextMapPropagator;
  /** Return false for methods that get no span and no metric. A trace passes through them. */
  filter?: (method: DescMethod) => boolean;
}

/**
 * For the `telemetry` option: a span and a duration for each call, on both sides, and metrics of what
 * the library did to it.
 *
 * @example
 * createServerInterceptor({ telemetry: openTelemetry() });
 */
export function openTelemetry(options: OpenTelemetryOptions = {}): Telemetry {
  const { tracerProvider, meterProvider } = options;
  const { propagator = propagation, filter = () => true } = options;
  warnOfUnknown("openTelemetry", options, [
    "tracerProvider",
    "meterProvider",
    "propagator",
    "filter",
  ]);
  if (tracerProvider !== undefined)
    checkFunction(tracerProvider?.getTracer, "tracerProvider.getTracer");
  if (meterProvider !== undefined) checkFunction(meterProvider?.getMeter, "meterProvider.getMeter");
  checkFunction(propagator?.fields, "propagator.fields");
  checkFunction(filter, "filter");
  const currentTracer = tracerOf(tracerProvider);
  const meters = (): Metrics => metricsOf(meterProvider ?? metrics.getMeterProvider());

  function begin(
    info: CallInfo,
    identity: CallSpan["identity"],
    parent: OtelContext,
    links?: Link[],
  ): CallSpan {
    const { tracer, recording: hasSdk } = currentTracer();
    const above = spanIn(parent);
    // Plain HTTP has its own conventions and its own instrumentation.
    const wanted = typeof info.method !== "string" && filter(info.method);
    const attributes = wanted ? startAttributes(info) : {};
    const kind = info.side === "server" ? SpanKind.SERVER : SpanKind.CLIENT;
    // Without `root`, Sentry puts all the calls that it has not seen arrive in one trace.
    const spanOptions = { kind, attributes, links, root: !above && info.side === "server" };
    const span = wanted
      ? tracer.startSpan(attributes["rpc.method"] as string, spanOptions, parent)
      : trace.getSpan(parent);
    let otel = span ? trace.setSpan(parent, span) : parent;
    // Sentry keeps its provider when it is off, and its spans then lose the trace that arrived.
    const isIdle = isSentryOff() && isSentrys(propagator) && !span?.isRecording();
    const recording = hasSdk && !isIdle;
    const own = isIdle ? undefined : spanIn(otel);
    let ids = own ? toTrace(own) : identity.trace;
    if (!recording && (!own || (wanted && own.spanId === above?.spanId))) {
      // The API hands back the parent's IDs, or zeros. With no spans to orphan, ours stand in.
      ids = { ...ids, spanId: identity.trace.spanId };
      otel = trace.setSpanContext(otel, toSpanContext(ids));
    }
    const bridge = new OtelBridge(otel, identity, ids, recording);
    let baggage: Baggage | undefined;
    let isAttempt = false;
    let isCutCounted = false;
    const count = (record: CallRecord, outcome: Outcome, status?: Attributes): void => {
      if (!wanted) return;
      const all = metricAttributes(info, attributes, status ?? statusAttributes(info, record.code));
      meters().end(record, all, otel);
      if (!isCutCounted) meters().anyCut(record, outcome);
    };
    return {
      identity: bridge.identity,
      inject(header) {
        baggage = injectSpan(propagator, otel, header);
        if (isIdle) writeTrace(header, ids);
        else if (lacksTraceparent(propagator, otel))
          writeTrace(header, recordedSpan({ ...ids, state: undefined }));
      },
      get baggage() {
        return baggage;
      },
      end(record, outcome) {
        if (!wanted || !span) return;
        const status = statusAttributes(info, record.code);
        endSpan(span, record, outcome, status);
        if (!isAttempt) count(record, outcome, status);
      },
      measure(measurement) {
        if (wanted) meters().measure(attributes, measurement);
      },
      wouldCut(reason) {
        isCutCounted = true;
        if (wanted) meters().cut(attributes["rpc.method"] as string, info.side, reason, false);
      },
      asAttempt() {
        isAttempt = true;
        return count;
      },
    };
  }

  function tracingWith(reading: TextMapPropagator): Tracing {
    return {
      serve(info, identity, header, trusted, reader) {
        const { parent, links } = serverParent(reading, header, trusted, reader);
        return begin(info, identity, changeBaggage(parent, undefined, identity.baggage), links);
      },
      send: (info, identity, parent) =>
        begin(info, identity, otelContextOf(parent, identity.trace.flags)),
      fields: () => reading.fields(),
    };
  }

  const withoutOption = tracingWith(NO_PROPAGATOR);
  setMessageTracing(() => (currentTracer().recording ? withoutOption : undefined));
  return { [kTracing]: tracingWith(propagator) };
}

function endSpan(span: Span, record: CallRecord, outcome: Outcome, status: Attributes): void {
  const { error, timeoutMs } = record;
  const reason = isInterruption(outcome) ? outcome.kind : "completed";
  span.setAttributes(status);
  span.setAttribute("connectrpc_context.end_reason", reason);
  if (record.wouldEnd) span.setAttribute("connectrpc_context.would_end", record.wouldEnd);
  if (timeoutMs !== undefined) span.setAttribute("connectrpc_context.timeout_ms", timeoutMs);
  if (status["error.type"]) {
    const crashed = error instanceof Error && !(error instanceof ConnectError);
    if (crashed) span.recordException(error);
    const message = error instanceof Error ? error.message : undefined;
    span.setStatus({ code: SpanStatusCode.ERROR, message });
  }
  span.end();
}
