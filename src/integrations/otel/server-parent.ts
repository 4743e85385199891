import {
  context,
  createContextKey,
  type Link,
  type Context as OtelContext,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  type TextMapPropagator,
  trace,
} from "@opentelemetry/api";
import { kSilenced, kSuppressed } from "../../agents/added-headers.js";
import { isAgentsRequest } from "../../agents/parent.js";
import type { Identity } from "../../context/identity.js";
import { readTrace } from "../../wire/trace-context.js";
import { otelContextOf, spanIn, syncedWith } from "./otel-bridge.js";
import { extractSpan } from "./trace-headers.js";

/** Where OpenTelemetry's HTTP instrumentation notes the request that is being served. */
const kHttpRequest = createContextKey("OpenTelemetry SDK Context Key RPC_METADATA");

/**
 * What a server span starts under: an HTTP instrumentation's span, the caller's, or nothing. For a
 * message, the active span of its `reader` takes the place of the instrumentation's.
 */
export function serverParent(
  propagator: TextMapPropagator,
  header: Headers,
  trusted: boolean,
  reader: Identity | undefined,
): { parent: OtelContext; links?: Link[] } {
  const active = reader ? otelContextOf(reader) : context.active();
  const enclosing = reader ? spanIn(active) && trace.getSpan(active) : enclosingSpan(active);
  // The instrumentation suppresses tracing for a request that it was told to ignore.
  const ignored = active.getValue(kSuppressed) === true && !active.getValue(kSilenced);
  const kept = enclosing ? propagation.deleteBaggage(trace.deleteSpan(active)) : ROOT_CONTEXT;
  const clean = ignored ? kept.setValue(kSuppressed, true) : kept;
  const extracted = extractSpan(propagator, clean, header);
  const remote = spanIn(extracted);
  const traceId = enclosing?.spanContext().traceId;
  if (trusted) {
    const join = enclosing && (!remote || remote.traceId === traceId);
    return { parent: join ? trace.setSpan(extracted, enclosing) : extracted };
  }
  // The instrumentation trusts everyone, so its span may be in the trace that the caller chose.
  const join = enclosing && traceId !== remote?.traceId && traceId !== readTrace(header)?.traceId;
  return {
    parent: join ? trace.setSpan(clean, enclosing) : clean,
    links: remote && [{ context: remote }],
  };
}

/**
 * The active span, if it belongs to this HTTP request. Any other is there by chance: it was
 * active when the server began to listen, or it is the client's, on an in-memory transport.
 */
function enclosingSpan(active: OtelContext): Span | undefined {
  const span: (Span & { kind?: SpanKind }) | undefined = trace.getSpan(active);
  if (!span || !spanIn(active) || syncedWith(active)) return undefined;
  const serving = span.kind === SpanKind.SERVER && span.isRecording();
  return serving || active.getValue(kHttpRequest) || isAgentsRequest(span) ? span : undefined;
}
