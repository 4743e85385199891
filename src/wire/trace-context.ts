import type { Trace } from "../context/identity.js";
import { formatTraceparent, parseTraceparent, TRACEPARENT } from "./traceparent.js";
import { parseTracestate, TRACESTATE } from "./tracestate.js";

/** The caller's span. `tracestate` means nothing without a valid `traceparent`. */
export function readTrace(header: Headers): Trace | undefined {
  const trace = parseTraceparent(header.get(TRACEPARENT));
  const state = trace && parseTracestate(header.get(TRACESTATE));
  return trace && state ? { ...trace, state } : trace;
}

/** Writes `trace`, unless the headers name a span already. */
export function writeTrace(header: Headers, trace: Trace | undefined): void {
  if (!trace || header.has(TRACEPARENT)) return;
  header.set(TRACEPARENT, formatTraceparent(trace));
  if (trace.state && !header.has(TRACESTATE)) header.set(TRACESTATE, trace.state);
}

/** The nearest span of `trace` that may be a parent, if it has one. */
export function recordedSpan(trace: Trace | undefined): Trace | undefined {
  return trace?.recordedId ? { ...trace, spanId: trace.recordedId } : undefined;
}
