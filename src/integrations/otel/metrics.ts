import type {
  Attributes,
  Counter,
  Histogram,
  MeterProvider,
  Context as OtelContext,
} from "@opentelemetry/api";
import type { CallRecord } from "../../call/call-record.js";
import { isInterruption, type Outcome } from "../../call/outcome.js";
import type { Measurement } from "../../call/telemetry.js";
import { SCHEMA_URL, SCOPE, targetOf } from "./attributes.js";

const SECONDS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];
/** The buckets of gRFC A96. */
const ATTEMPTS = [1, 2, 3, 4, 5];

/** The instruments of one provider. A call in which nothing happened adds to its duration alone. */
export class Metrics {
  readonly #durations: Record<CallRecord["side"], Histogram>;
  readonly #attempts: Record<"retries" | "hedges" | "resends", Histogram>;
  readonly #cuts: Counter;
  readonly #endless: Counter;
  readonly #overruns: Histogram;
  readonly #waits: Histogram;
  readonly #throttled: Counter;
  /** For each method at which a call has waited. */
  readonly #limits = new Map<string, () => number>();

  constructor(provider: MeterProvider) {
    const meter = provider.getMeter(SCOPE, undefined, { schemaUrl: SCHEMA_URL });
    const histogram = (name: string, description: string, unit = "s"): Histogram => {
      const advice = { explicitBucketBoundaries: unit === "s" ? SECONDS : ATTEMPTS };
      return meter.createHistogram(name, { description, unit, advice });
    };
    const counter = (name: string, description: string, unit: string): Counter =>
      meter.createCounter(`connectrpc_context.${name}`, { description, unit });
    this.#durations = {
      server: histogram("rpc.server.call.duration", "The duration of the RPCs that were served."),
      client: histogram("rpc.client.call.duration", "The duration of the RPCs that were made."),
    };
    this.#attempts = {
      retries: histogram(
        "grpc.client.call.retries",
        "The retries of each call that had any.",
        "{retry}",
      ),
      hedges: histogram(
        "grpc.client.call.hedges",
        "The hedges of each call that had any.",
        "{hedge}",
      ),
      resends: histogram(
        "grpc.client.call.transparent_retries",
        "The resends of each call that had any.",
        "{transparent_retry}",
      ),
    };
    this.#throttled = counter(
      "attempts.throttled",
      "Attempts that the throttle held back.",
      "{attempt}",
    );
    this.#cuts = counter(
      "calls.cut",
      "Calls that were ended from outside, or would have been.",
      "{call}",
    );
    this.#endless = counter(
      "calls.without_deadline",
      "Calls that arrived with no timeout.",
      "{call}",
    );
    this.#overruns = histogram(
      "connectrpc_context.overrun.duration",
      "How long handlers ran on after their calls had ended.",
    );
    this.#waits = histogram(
      "connectrpc_context.admission.wait.duration",
      "The wait of the calls that admission did not start at once.",
    );
    const description = "How many calls of a method may run at once; 0 if there is no limit.";
    meter
      .createObservableGauge("connectrpc_context.admission.limit", { description, unit: "{call}" })
      .addCallback((gauge) => {
        for (const [method, limit] of this.#limits)
          gauge.observe(limit() === Infinity ? 0 : limit(), { "rpc.method": method });
      });
  }

  end(record: CallRecord, attributes: Attributes, otel: OtelContext): void {
    const { side, method } = record;
    this.#durations[side].record(record.durationMs / 1000, attributes, otel);
    if (side === "server" && record.timeoutMs === undefined)
      this.#endless.add(1, { "rpc.method": method });
  }

  /** Counts the call of `record` if it was cut, or would have been. */
  anyCut({ side, method, wouldEnd, endReason }: CallRecord, outcome: Outcome): void {
    // A served call can end with its connection, while its handler is left running.
    if (isInterruption(outcome) && (side === "client" || !wouldEnd))
      this.cut(method, side, endReason, true);
    else if (wouldEnd) this.cut(method, side, wouldEnd, false);
  }

  cut(method: string, side: CallRecord["side"], reason: string, enforced: boolean): void {
    this.#cuts.add(1, {
      "rpc.method": method,
      "connectrpc_context.side": side,
      "connectrpc_context.reason": reason,
      "connectrpc_context.enforced": enforced,
    });
  }

  /** `start` has the attributes that the call's span began with. */
  measure(start: Attributes, measurement: Measurement): void {
    const method = start["rpc.method"] as string;
    const { of } = measurement;
    if (of === "overrun") {
      this.#overruns.record(measurement.ms / 1000, { "rpc.method": method });
    } else if (of === "admission") {
      this.#limits.set(method, measurement.limit);
      this.#waits.record(measurement.ms / 1000, {
        "rpc.method": method,
        "connectrpc_context.priority": measurement.priority,
        "connectrpc_context.result": measurement.result,
      });
    } else if (of === "throttled") {
      this.#throttled.add(measurement.count, { "rpc.method": method });
    } else {
      this.#attempts[of].record(measurement.count, {
        "grpc.method": method,
        "grpc.target": targetOf(start),
      });
    }
  }
}

const known = new WeakMap<MeterProvider, Metrics>();

/** Looked up on each call: unlike a tracer, a meter does not follow a provider registered later. */
export function metricsOf(provider: MeterProvider): Metrics {
  const metrics = known.get(provider) ?? new Metrics(provider);
  if (!known.has(provider)) known.set(provider, metrics);
  return metrics;
}
