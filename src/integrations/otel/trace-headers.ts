import {
  context,
  type Context as OtelContext,
  propagation,
  ROOT_CONTEXT,
  type TextMapGetter,
  type TextMapPropagator,
  type TextMapSetter,
  trace,
} from "@opentelemetry/api";
import { kSuppressed } from "../../agents/added-headers.js";
import { isSentryOff, sentryPropagates } from "../../agents/parent.js";
import type { Baggage } from "../../context/identity.js";
import { BAGGAGE, parseBaggage } from "../../wire/baggage.js";
import { MAX_LENGTH, single } from "../../wire/header-text.js";
import { readTrace, writeTrace } from "../../wire/trace-context.js";
import { TRACEPARENT } from "../../wire/traceparent.js";
import { TRACESTATE } from "../../wire/tracestate.js";
import { spanIn, toSpanContext, toTrace, within } from "./otel-bridge.js";

// The library's own codec handles the context's baggage, so that the limits and the result are the
// same with any propagator and with none. A propagator gets to read and write only its own members.

const getter: TextMapGetter<Headers> = {
  keys: (header) => [...header.keys()],
  get: (header, name) => single(header.get(name), MAX_LENGTH.list),
};

export const NO_PROPAGATOR: TextMapPropagator = {
  fields: () => [],
  inject() {},
  extract: (otel) => otel,
};

/**
 * `otel` with the caller's span. W3C stands in for the API's no-op propagator, which has no fields,
 * and for that of a Sentry that is off.
 */
export function extractSpan(
  propagator: TextMapPropagator,
  otel: OtelContext,
  header: Headers,
): OtelContext {
  const hasFields = propagator.fields().length > 0;
  const read = hasFields
    ? propagation.deleteBaggage(propagator.extract(otel, header, getter))
    : otel;
  if (hasFields && !(isSentryOff() && isSentrys(propagator))) return read;
  const remote = readTrace(header);
  return remote ? trace.setSpanContext(read, toSpanContext(remote)) : read;
}

/** Writes the headers that name the span of `otel`. Returns the propagator's own baggage. */
export function injectSpan(
  propagator: TextMapPropagator,
  otel: OtelContext,
  header: Headers,
): Baggage | undefined {
  if (propagator.fields().length === 0) {
    const span = spanIn(otel);
    if (span) writeTrace(header, toTrace(span));
    return undefined;
  }
  // A `traceparent` set by hand must not get the state of another trace.
  const bare = header.has(TRACEPARENT) && !header.has(TRACESTATE);
  let own: string | undefined;
  const setter: TextMapSetter<Headers> = {
    set(_, name, value) {
      if (name === BAGGAGE) own = value;
      else if (value && !header.has(name) && !(bare && name === TRACESTATE))
        header.set(name, value);
    },
  };
  const plain = propagation.deleteBaggage(otel);
  // Sentry's propagator takes only the active context. Without a context manager, none is active.
  within(plain, () => {
    const active = context.active();
    const isSame = active !== ROOT_CONTEXT && trace.getSpan(active) === trace.getSpan(plain);
    propagator.inject(isSame ? active : plain, header, setter);
  });
  return parseBaggage(own);
}

/** Whether it is Sentry's propagator alone, with no W3C one beside it. */
export function isSentrys(propagator: TextMapPropagator): boolean {
  const fields = propagator.fields();
  return fields.includes("sentry-trace") && !fields.includes(TRACESTATE);
}

/** Sentry's propagator writes no `traceparent` while Sentry is off, nor before version 10. */
export function lacksTraceparent(propagator: TextMapPropagator, otel: OtelContext): boolean {
  const isWanted = isSentryOff() || sentryPropagates();
  return isWanted && isSentrys(propagator) && !otel.getValue(kSuppressed);
}
