// OpenTelemetry's HTTP instrumentations add headers from its active context to every request. They
// do so with or without the `telemetry` option, so this reaches that context through the registry
// that all copies of its API share, and imports nothing.

interface OtelContext {
  setValue(key: symbol, value: unknown): OtelContext;
  deleteValue(key: symbol): OtelContext;
}

interface Registry {
  context?: { active(): OtelContext; with<T>(context: OtelContext, fn: () => T): T };
}

const kRegistry = Symbol.for("opentelemetry.js.api.1");
const kBaggage = Symbol.for("OpenTelemetry Baggage Key");
export const kSuppressed: symbol = Symbol.for("OpenTelemetry SDK Context Key SUPPRESS_TRACING");
/** Marks a suppression that is this library's own, and holds for one outgoing call. */
export const kSilenced: symbol = Symbol.for("connectrpc-context silenced");

/** Calls `send` so that no instrumentation adds baggage to its request. */
export function withoutAddedBaggage<T>(send: () => T): T {
  return changing((context) => context.deleteValue(kBaggage), send);
}

/** Calls `send` so that no instrumentation adds anything to its request, or makes a span for it. */
export function withoutAddedHeaders<T>(send: () => T): T {
  const silence = (context: OtelContext): OtelContext =>
    context.deleteValue(kBaggage).setValue(kSuppressed, true).setValue(kSilenced, true);
  return changing(silence, send);
}

function changing<T>(change: (context: OtelContext) => OtelContext, fn: () => T): T {
  const manager = (globalThis as { [kRegistry]?: Registry })[kRegistry]?.context;
  return manager ? manager.with(change(manager.active()), fn) : fn();
}
