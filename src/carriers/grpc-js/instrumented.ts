import { type Metadata, Server } from "@grpc/grpc-js";
import { otelRegistry } from "../../agents/globals.js";
import type { ServerCall } from "../../call/server-call.js";
import { BAGGAGE, formatBaggage } from "../../wire/baggage.js";
import { recordedSpan, writeTrace } from "../../wire/trace-context.js";
import { TRACEPARENT } from "../../wire/traceparent.js";
import { TRACESTATE } from "../../wire/tracestate.js";

/**
 * OpenTelemetry's instrumentation of grpc-js wraps the handler, and starts anew from the request's
 * metadata. So under it, the metadata names the call's own span, and has nothing that `trust` refused.
 */
export function prepareForInstrumentation({ start, ctx }: ServerCall, metadata: Metadata): void {
  const span = ctx.identity.bridge?.recording ? start.span : undefined;
  if (!("__wrapped" in Server.prototype.register)) return;
  const { baggage, refusedBaggage } = ctx.identity;
  if (refusedBaggage) metadata.remove(BAGGAGE);
  if (refusedBaggage && baggage) metadata.set(BAGGAGE, formatBaggage(baggage));
  if (start.trust !== "rejected" && !span) return;
  const fields = otelRegistry()?.propagation?.fields() ?? [];
  for (const name of [TRACEPARENT, TRACESTATE, ...fields]) {
    if (name !== BAGGAGE) metadata.remove(name);
  }
  if (!span) return;
  const header = new Headers();
  span.inject(header);
  // The `propagator` option may be another than the global one.
  writeTrace(header, recordedSpan(span.identity.trace));
  for (const [name, value] of header) metadata.set(name, value);
}
