// Tracing agents add headers to requests, with or without the `telemetry` option. This folder is all
// that the library knows of them. It reaches them through globals, and imports none.
import { isFetchTraced, loadedPackage } from "#platform";

export interface OtelContext {
  getValue(key: symbol): unknown;
  setValue(key: symbol, value: unknown): OtelContext;
  deleteValue(key: symbol): OtelContext;
}

/** What the first copy of OpenTelemetry's API to be set up shares with the others. */
interface OtelRegistry {
  version?: string;
  trace?: object;
  propagation?: { fields(): string[] };
  context?: { active(): OtelContext; with<T>(context: OtelContext, fn: () => T): T };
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

interface SentryClient {
  getOptions(): { enabled?: boolean; propagateTraceparent?: boolean };
  getTransport(): unknown;
}

interface SentryScope {
  refs?: { span?: Partial<WeakRef<SentrySpan>> };
  getClient(): SentryClient | undefined;
  getScopeData(): { sdkProcessingMetadata?: { normalizedRequest?: object } };
  setSDKProcessingMetadata(data: object): unknown;
}

interface Sentry {
  getCurrentScope(): SentryScope;
  getIsolationScope(): SentryScope;
  withScope<T>(fn: (scope: SentryScope) => T): T;
  getActiveSpan?(): SentrySpan | undefined;
  suppressTracing?<T>(fn: () => T): T;
}

interface Elastic {
  readonly currentTraceparent?: string | null;
}

const kOtel = Symbol.for("opentelemetry.js.api.1");

const host = globalThis as {
  [kOtel]?: OtelRegistry;
  _ddtrace?: Datadog;
  __SENTRY__?: { version?: string } & Record<string, { acs?: Sentry } | undefined>;
};

export function otelRegistry(): OtelRegistry | undefined {
  return host[kOtel];
}

export function datadog(): Datadog | undefined {
  return host._ddtrace;
}

export function sentry(): Sentry | undefined {
  return host.__SENTRY__?.[host.__SENTRY__.version ?? ""]?.acs;
}

let foundElastic: Elastic | undefined;

/** Elastic's global is only a mark, which it leaves also when it is turned off and traces nothing. */
export function elastic(): Elastic | undefined {
  if (foundElastic || !isFetchTraced()) return foundElastic;
  const marks = Object.getOwnPropertySymbols(host);
  if (marks.some(({ description }) => description === "ElasticAPMAgentInitialized")) {
    foundElastic = loadedPackage("elastic-apm-node") ?? {};
  }
  return foundElastic;
}
