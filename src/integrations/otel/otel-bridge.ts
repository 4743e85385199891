import {
  baggageEntryMetadataFromString,
  context,
  createContextKey,
  createTraceState,
  INVALID_TRACEID,
  type Context as OtelContext,
  propagation,
  type SpanContext,
  trace,
} from "@opentelemetry/api";
import { contained } from "../../agents/added-headers.js";
import { ambientContext } from "../../context/ambient.js";
import { nodeOf } from "../../context/context-node.js";
import type { Baggage, BaggageMember, Bridge, Identity, Trace } from "../../context/identity.js";
import { baggageMember } from "../../wire/baggage.js";
import { isToken } from "../../wire/header-text.js";
import { recordedSpan } from "../../wire/trace-context.js";

/** Marks an OpenTelemetry context with the identity that it was last brought in line with. */
const kSynced = createContextKey("connectrpc-context identity");

const NO_BAGGAGE: Baggage = new Map();

/** One call's OpenTelemetry context, kept in step with the contexts derived from the call's. */
export class OtelBridge implements Bridge {
  readonly identity: Identity & { readonly trace: Trace };
  /** The call's own OpenTelemetry context. */
  readonly home: OtelContext;
  /** The span that was active when the call began, to which an instrumentation binds its events. */
  readonly outerId = trace.getSpanContext(context.active())?.spanId;

  /** `otel` must already hold the span and the baggage of `identity`. */
  constructor(
    otel: OtelContext,
    identity: Identity,
    span: Trace,
    readonly recording: boolean,
  ) {
    this.identity = { ...identity, trace: span, bridge: this };
    this.home = otel.setValue(kSynced, this.identity);
  }

  enter<T>(identity: Identity, fn: () => T): T {
    return within(otelContextOf(identity), fn);
  }

  baggage(identity: Identity): Baggage {
    const entries = propagation.getBaggage(otelContextOf(identity))?.getAllEntries();
    if (!entries) return NO_BAGGAGE;
    const baggage = new Map<string, BaggageMember>();
    for (const [name, { value, metadata }] of entries) {
      const known = identity.baggage?.get(name);
      if (known?.value === value) baggage.set(name, known);
      else if (isToken(name))
        baggage.set(name, baggageMember(name, `${value}`, metadata?.toString()));
    }
    return baggage;
  }

  span(identity: Identity): Trace | undefined {
    const span = this.recording ? spanIn(otelContextOf(identity)) : undefined;
    return span && toTrace(span);
  }
}

export function within<T>(otel: OtelContext, fn: () => T): T {
  return contained(() => context.with(otel, fn));
}

/**
 * The active OpenTelemetry context, with the spans and baggage that a handler put there, plus
 * what has changed in `identity` since. If the active one is another call's, it is not used.
 */
export function otelContextOf(identity: Identity, flags = 1): OtelContext {
  let otel = context.active();
  // The bridge may be of another copy of the library.
  const bridge = identity.bridge as OtelBridge | undefined;
  const ours = identity.trace;
  let synced = syncedWith(otel) ?? (bridge && begunAnew(otel, bridge));
  if (bridge && synced?.bridge !== bridge) [otel, synced] = [bridge.home, bridge.identity];
  if (synced?.trace === ours && synced?.baggage === identity.baggage) return otel;
  const parent = ours === synced?.trace ? undefined : recordedSpan(ours);
  if (parent && parent.traceId !== spanIn(otel)?.traceId) {
    otel = trace.setSpanContext(otel, toSpanContext({ flags, ...parent }));
  }
  return changeBaggage(otel, synced?.baggage, identity.baggage).setValue(kSynced, identity);
}

/**
 * What `otel` is in line with, if a handler made it from the root, as a consumer does with a
 * message's headers. It then has a span of the handler's choice, and none of the call's baggage.
 */
function begunAnew(otel: OtelContext, bridge: OtelBridge): Identity | undefined {
  const ambient = ambientContext();
  const identity = ambient && nodeOf(ambient).identity;
  const spanId = spanIn(otel)?.spanId;
  const isOwn = identity?.bridge === bridge && spanId && spanId !== bridge.outerId;
  return isOwn ? { bridge, trace: identity.trace } : undefined;
}

export function syncedWith(otel: OtelContext): Identity | undefined {
  return otel.getValue(kSynced) as Identity | undefined;
}

/** Makes in `otel` the changes that lead from `before` to `after`, and leaves the rest. */
export function changeBaggage(
  otel: OtelContext,
  before: Baggage = NO_BAGGAGE,
  after: Baggage = NO_BAGGAGE,
): OtelContext {
  if (before === after) return otel;
  const entries = new Map(propagation.getBaggage(otel)?.getAllEntries());
  for (const name of before.keys()) if (!after.has(name)) entries.delete(name);
  for (const [name, member] of after) {
    if (member === before.get(name)) continue;
    const { value, text } = member;
    const at = text.indexOf(";");
    const metadata = at < 0 ? undefined : baggageEntryMetadataFromString(text.slice(at + 1));
    entries.set(name, metadata ? { value, metadata } : { value });
  }
  return propagation.setBaggage(otel, propagation.createBaggage(Object.fromEntries(entries)));
}

/** The API's no-op tracer makes spans whose IDs are zeros. */
export function spanIn(otel: OtelContext): SpanContext | undefined {
  const span = trace.getSpanContext(otel);
  return span?.traceId === INVALID_TRACEID ? undefined : span;
}

/** The flags and the state are read late, since reading them makes dd-trace decide on sampling. */
export function toTrace(span: SpanContext): Trace {
  const { traceId, spanId } = span;
  return {
    traceId,
    spanId,
    recordedId: spanId,
    get flags() {
      return span.traceFlags;
    },
    get state() {
      return span.traceState?.serialize();
    },
  };
}

export function toSpanContext({ traceId, spanId, flags = 0, state }: Trace): SpanContext {
  const traceState = state ? createTraceState(state) : undefined;
  return { traceId, spanId, traceFlags: flags, traceState, isRemote: true };
}
