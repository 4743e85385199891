import type { Steps } from "../support/steps.js";
import type { Context } from "./context.js";

/** A place in a W3C trace. */
export interface Trace {
  readonly traceId: string;
  readonly spanId: string;
  /**
   * The nearest span that a tracer may have recorded: this one, or the caller's if this library
   * made up `spanId`. Unset in a trace that it began. Only this span may be another's parent.
   */
  readonly recordedId?: string | undefined;
  /** Unset until someone who knows the sample rate sends the trace on. */
  readonly flags?: number;
  readonly state?: string;
}

export interface BaggageMember {
  readonly value: string;
  /** The member as it stands in the header, so that its encoding and properties travel on. */
  readonly text: string;
}

export type Baggage = ReadonlyMap<string, BaggageMember>;

/** Keeps a telemetry SDK's own ambient context in step with this library's. */
export interface Bridge {
  enter<T>(identity: Identity, fn: () => T): T;
  /** The baggage of `identity`, with what was changed through the SDK. */
  baggage(identity: Identity): Baggage;
  /** Whether an SDK records spans, so that a span ID that it does not know must not be sent. */
  readonly recording: boolean;
  /** The SDK's span that is active for `identity`, if there is one. */
  span(identity: Identity): Trace | undefined;
}

/** Stands for the request that a context comes from, whatever IDs and lifetime it has been given since. */
export interface Source {
  /** Counts the work of all its server's requests, if a shutdown is to wait for that. */
  readonly work?: Steps | undefined;
  /** While it is set, it gets each promise that `run` gives, and gives the one to take its place. */
  onRun?: ((ctx: Context, result: Promise<unknown>) => Promise<unknown>) | undefined;
}

/** What every call and log line reads. Each context points at its own, so that none searches. */
export interface Identity {
  readonly requestId?: string;
  readonly trace?: Trace;
  readonly baggage?: Baggage;
  /** Members that must not be sent on, as in a `baggage` header. An agent may have a copy of them. */
  readonly refusedBaggage?: string | undefined;
  readonly source?: Source | undefined;
  readonly bridge?: Bridge;
}

/** The baggage of `identity`, with what was changed through a telemetry SDK. */
export function baggageOf(identity: Identity): Baggage | undefined {
  return identity.bridge?.baggage(identity) ?? identity.baggage;
}

/** `under`, and the members that `now` has gained since it was `before`. */
export function rebaseBaggage(
  now: Baggage | undefined,
  before: Baggage | undefined,
  under: Baggage | undefined,
): Baggage | undefined {
  if (!now) return under;
  if (!before && !under) return now;
  const added = [...now].filter(([name, member]) => member !== before?.get(name));
  return added.length > 0 ? new Map([...(under ?? []), ...added]) : under;
}

/** The `refusedBaggage` of `identity`, with the members of `baggage` too. */
export function refusing({ refusedBaggage }: Identity, baggage: Baggage): string {
  return [refusedBaggage, ...baggage.keys()].join();
}
