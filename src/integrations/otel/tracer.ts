import {
  type ProxyTracerProvider,
  type Tracer,
  type TracerProvider,
  trace,
} from "@opentelemetry/api";
import { otelRegistry } from "../../agents/globals.js";
import { warnOnce } from "../../support/warn.js";
import { SCHEMA_URL, SCOPE } from "./attributes.js";

export interface CurrentTracer {
  readonly tracer: Tracer;
  /** Whether an SDK is behind it. */
  readonly recording: boolean;
}

/**
 * Gives the tracer of `given`, or of the provider that is global now. Each copy of the API has a
 * provider of its own until one is registered, so the one of today may never get an SDK.
 */
export function tracerOf(given: TracerProvider | undefined): () => CurrentTracer {
  let last: (CurrentTracer & { provider: TracerProvider }) | undefined;
  return () => {
    const provider = given ?? trace.getTracerProvider();
    if (last?.provider === provider && last.recording) return last;
    if (!given) warnOfClash(provider);
    const tracer = provider.getTracer(SCOPE, undefined, { schemaUrl: SCHEMA_URL });
    last = { provider, tracer, recording: hasSdk(provider) };
    return last;
  };
}

/** The API's own provider is a proxy, which has no tracer until an SDK is registered. */
function hasSdk(provider: TracerProvider & Partial<ProxyTracerProvider>): boolean {
  return !provider.getDelegateTracer || provider.getDelegateTracer(SCOPE) !== undefined;
}

/** The API ignores what an older copy of it has registered, and tells nobody. */
function warnOfClash(provider: TracerProvider): void {
  const { trace: registered, version } = otelRegistry() ?? {};
  if (!registered || registered === provider) return;
  warnOnce(
    `calls get no spans, because an agent has registered its own @opentelemetry/api ${version}, ` +
      `which the newer copy in use here ignores; run npm install @opentelemetry/api@${version}`,
  );
}
