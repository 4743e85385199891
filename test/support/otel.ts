import { context, metrics, propagation, trace } from "@opentelemetry/api";
import { MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import { NodeTracerProvider } from "@opentelemetry/sdk-trace-node";
import { onTestFinished } from "vitest";

class ManualReader extends MetricReader {
  async onShutdown() {}
  async onForceFlush() {}
}

/** Registers the real SDK for one test. `spans` has each span as often as it was ended. */
export function registerSdk({ propagator, spanProcessors = [], ...config } = {}) {
  const spans = [];
  const started = [];
  const recorder = {
    onStart(span) {
      started.push(span);
      const end = span.end.bind(span);
      span.end = (...args) => spans.push(span) && end(...args);
    },
    onEnd() {},
    async forceFlush() {},
    async shutdown() {},
  };
  const provider = new NodeTracerProvider({
    ...config,
    spanProcessors: [recorder, ...spanProcessors],
  });
  provider.register({ propagator });
  const reader = new ManualReader();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  onTestFinished(() => {
    for (const api of [trace, context, propagation, metrics]) api.disable();
  });
  const histograms = async () => {
    const { scopeMetrics } = (await reader.collect()).resourceMetrics;
    return Object.fromEntries(
      scopeMetrics.flatMap((scope) => scope.metrics).map((one) => [one.descriptor.name, one]),
    );
  };
  return { spans, started, provider, histograms, tracer: trace.getTracer("test") };
}
