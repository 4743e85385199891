// Keeps agents from adding to a request what its call may not carry.
import { captureScope } from "#platform";
import { datadog, type OtelContext, otelRegistry, sentry } from "./globals.js";

interface OtelBaggage {
  getAllEntries(): [name: string, entry: { value: string }][];
}

const kBaggage = Symbol.for("OpenTelemetry Baggage Key");
export const kSuppressed: symbol = Symbol.for("OpenTelemetry SDK Context Key SUPPRESS_TRACING");
/** Marks a suppression that is this library's own, and holds for one outgoing call. */
export const kSilenced: symbol = Symbol.for("connectrpc-context silenced");

/** dd-trace changes its baggage for all that follows. This ends such a change with `fn`. */
export function contained<T>(fn: () => T): T {
  const scope = datadog() && captureScope();
  return scope ? scope(fn) : fn();
}

/** The baggage that an agent would write, in place of a request's own or not at all. */
export function agentBaggage(): [name: string, value: string][] {
  const ofOtel = otelRegistry()?.context?.active().getValue(kBaggage) as OtelBaggage | undefined;
  if (ofOtel) return ofOtel.getAllEntries().map(([name, { value }]) => [name, value]);
  return Object.entries(datadog()?.getAllBaggageItems?.() ?? {});
}

/** Calls `send` so that no agent adds baggage to its request. */
export function withoutAddedBaggage<T>(send: () => T, change = (same: OtelContext) => same): T {
  return contained(() => {
    datadog()?.removeAllBaggageItems?.();
    const manager = otelRegistry()?.context;
    return manager ? manager.with(change(manager.active().deleteValue(kBaggage)), send) : send();
  });
}

/** Like `withoutAddedBaggage`, and Sentry and OpenTelemetry's instrumentations add no header and no span. */
export function withoutAddedHeaders<T>(send: () => T): T {
  return withoutAddedBaggage(
    () => withoutSentry(send),
    (otel) => otel.setValue(kSuppressed, true).setValue(kSilenced, true),
  );
}

/** What Sentry's `suppressTracing` does. */
function withoutSentry<T>(send: () => T): T {
  const agent = sentry();
  if (!agent) return send();
  if (agent.suppressTracing) return agent.suppressTracing(send);
  return agent.withScope((scope) => {
    scope.setSDKProcessingMetadata({ __SENTRY_SUPPRESS_TRACING__: true });
    return send();
  });
}
