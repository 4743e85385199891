// Tracing agents add headers to every request, with or without the `telemetry` option. This file is
// all that the library knows of them. It reaches them through globals, and imports none.
import { captureScope, isFetchTraced } from "#platform";
import type { Trace } from "../context/identity.js";
import { parseTraceparent } from "../wire/traceparent.js";

interface OtelContext {
  getValue(key: symbol): unknown;
  setValue(key: symbol, value: unknown): OtelContext;
  deleteValue(key: symbol): OtelContext;
}

interface OtelBaggage {
  getAllEntries(): [name: string, entry: { value: string }][];
}

/** Datadog's and Elastic's spans wrap one of their own. */
interface AgentSpan {
  isRecording(): boolean;
  _ddSpan?: object;
  _span?: { ended?: boolean };
}

interface Datadog {
  _tracer?: { _config?: { tracePropagationStyle?: { inject?: string[] } } };
  scope(): { active(): { context(): { toTraceparent(): string } } | null };
  getAllBaggageItems?(): Record<string, string> | undefined;
  removeAllBaggageItems?(): unknown;
}

interface SentrySpan {
  spanContext(): { traceId: string; spanId: string; traceFlags: number };
}

interface SentryScope {
  refs?: { span?: Partial<WeakRef<SentrySpan>> };
  getClient(): { getOptions(): { propagateTraceparent?: boolean } } | undefined;
  getScopeData(): { sdkProcessingMetadata?: { normalizedRequest?: object } };
}

interface Sentry {
  getCurrentScope(): SentryScope;
  getIsolationScope(): SentryScope;
  getActiveSpan?(): SentrySpan | undefined;
}

const kOtel = Symbol.for("opentelemetry.js.api.1");
const kBaggage = Symbol.for("OpenTelemetry Baggage Key");
export const kSuppressed: symbol = Symbol.for("OpenTelemetry SDK Context Key SUPPRESS_TRACING");
/** Marks a suppression that is this library's own, and holds for one outgoing call. */
export const kSilenced: symbol = Symbol.for("connectrpc-context silenced");

const host = globalThis as {
  [kOtel]?: { context?: { active(): OtelContext; with<T>(context: OtelContext, fn: () => T): T } };
  _ddtrace?: Datadog;
  __SENTRY__?: { version?: string } & Record<string, { acs?: Sentry } | undefined>;
};

function sentry(): Sentry | undefined {
  return host.__SENTRY__?.[host.__SENTRY__.version ?? ""]?.acs;
}

/** Whether the active span is an agent's for the request. Theirs do not tell their kind. */
export function isAgentsRequest(span: AgentSpan): boolean {
  if (span._ddSpan) return span.isRecording();
  if (span._span) return !span._span.ended;
  return !!sentry()?.getIsolationScope().getScopeData().sdkProcessingMetadata?.normalizedRequest;
}

/**
 * Whether an agent writes `traceparent`. Sentry, and for a `fetch` dd-trace and Elastic, do so only
 * where there is none, so one of ours would displace theirs.
 */
export function agentOwnsTraceparent(): boolean {
  return (
    host._ddtrace?._tracer?._config?.tracePropagationStyle?.inject?.includes("tracecontext") ||
    sentry()?.getCurrentScope().getClient()?.getOptions().propagateTraceparent === true ||
    // Elastic leaves its mark also when it is turned off.
    (isFetchTraced() && Object.getOwnPropertySymbols(host).some(isOfElastic))
  );
}

function isOfElastic({ description }: symbol): boolean {
  return description === "ElasticAPMAgentInitialized";
}

/** The active span of the agent that owns `traceparent`. */
export function agentSpan(): Trace | undefined {
  const ofDatadog = host._ddtrace?.scope().active()?.context().toTraceparent();
  if (ofDatadog) return parseTraceparent(ofDatadog);
  const agent = sentry();
  const span = agent?.getActiveSpan?.() ?? agent?.getCurrentScope().refs?.span?.deref?.();
  const ids = span?.spanContext();
  return ids && { traceId: ids.traceId, spanId: ids.spanId, flags: ids.traceFlags };
}

/** dd-trace changes its baggage for all that follows. This ends such a change with `fn`. */
export function contained<T>(fn: () => T): T {
  const scope = host._ddtrace && captureScope();
  return scope ? scope(fn) : fn();
}

/** The baggage that an agent would write, in place of a request's own or not at all. */
export function agentBaggage(): [name: string, value: string][] {
  const ofOtel = host[kOtel]?.context?.active().getValue(kBaggage) as OtelBaggage | undefined;
  if (ofOtel) return ofOtel.getAllEntries().map(([name, { value }]) => [name, value]);
  return Object.entries(host._ddtrace?.getAllBaggageItems?.() ?? {});
}

/** Calls `send` so that no agent adds baggage to its request. */
export function withoutAddedBaggage<T>(send: () => T, change = (same: OtelContext) => same): T {
  return contained(() => {
    host._ddtrace?.removeAllBaggageItems?.();
    const manager = host[kOtel]?.context;
    return manager ? manager.with(change(manager.active().deleteValue(kBaggage)), send) : send();
  });
}

/** Like `withoutAddedBaggage`, and OpenTelemetry's instrumentations add no header and no span. */
export function withoutAddedHeaders<T>(send: () => T): T {
  return withoutAddedBaggage(send, (otel) =>
    otel.setValue(kSuppressed, true).setValue(kSilenced, true),
  );
}
