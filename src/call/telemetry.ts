import type { DescMethod } from "@bufbuild/protobuf";
import type { Baggage, Identity, Trace } from "../context/identity.js";
import type { Protocol } from "../wire/timeout.js";
import type { CallRecord, WouldEnd } from "./call-record.js";
import type { Outcome } from "./outcome.js";

/** What is known of a call when it begins. */
export interface CallInfo {
  readonly side: "server" | "client";
  readonly protocol: Protocol;
  /** An RPC's method, or the verb and path of a plain HTTP request. */
  readonly method: DescMethod | string;
  readonly url: string;
  /** The caller's address, if the server knows it. */
  readonly peer?: { readonly address: string; readonly port: number };
}

/** A telemetry SDK's part in one call. */
export interface CallSpan {
  /** The call's identity, with the IDs and baggage that the SDK has. */
  readonly identity: Identity & { readonly trace: Trace };
  /** Writes the headers that name this span, where they are not set already. */
  inject(header: Headers): void;
  /** After `inject`: the members that the propagator has of its own, as Sentry's does. */
  readonly baggage?: Baggage | undefined;
  end(record: CallRecord, outcome: Outcome): void;
  measure(measurement: Measurement): void;
  /** Counts now that the call would have been cut, since it may never end. */
  wouldCut(reason: WouldEnd): void;
  /** Leaves the span's end out of the metrics. The result counts the call that it is an attempt of. */
  asAttempt(): (record: CallRecord, outcome: Outcome) => void;
}

/** What happened to a call, beside its record. */
export type Measurement =
  /** The attempts beyond the first, and those that the throttle held back. */
  | { readonly of: "retries" | "hedges" | "resends" | "throttled"; readonly count: number }
  /** How long its handler ran on after it had ended. */
  | { readonly of: "overrun"; readonly ms: number }
  /** For a call that admission did not start at once. `limit` gives its method's, at any time. */
  | {
      readonly of: "admission";
      readonly ms: number;
      readonly priority: string;
      readonly result: "admitted" | "refused" | "left";
      readonly limit: () => number;
    };

/** `identity` is what the call would have without telemetry; `parent` is what it came from. */
export interface Tracing {
  serve(
    info: CallInfo,
    identity: CallSpan["identity"],
    header: Headers,
    trusted: boolean,
    /** The identity of what is reading a message, or that of a request which has entered before. */
    reader?: Identity,
  ): CallSpan;
  send(info: CallInfo, identity: CallSpan["identity"], parent: Identity): CallSpan;
  /** The names of the headers that its propagator writes. */
  fields(): string[];
}

let forMessages: (() => Tracing | undefined) | undefined;

/**
 * What `extractHeaders` uses without the `telemetry` option, once the process has telemetry. Nothing
 * else makes a message's span the active one, so the consumer's own spans would leave its trace.
 */
export function messageTracing(): Tracing | undefined {
  return forMessages?.();
}

export function setMessageTracing(tracing: () => Tracing | undefined): void {
  forMessages = tracing;
}

/** A string, so that the types of two copies of the library agree too. It changes when `Tracing` does. */
export const kTracing = "connectrpc-context.v2.tracing";

/** What `openTelemetry()` returns, for the `telemetry` option. It has no public members. */
export interface Telemetry {
  readonly [kTracing]: unknown;
}

/** Each call looks its method up by name, and a string that is kept is hashed only once. */
const names = new WeakMap<DescMethod, string>();

export function methodName(method: CallInfo["method"]): string {
  if (typeof method === "string") return method;
  if (!names.has(method)) names.set(method, `${method.parent.typeName}/${method.name}`);
  return names.get(method) as string;
}

/** The other end of a call, as host and port. */
export function peerOf({ side, url, peer }: CallInfo): string | undefined {
  if (side === "client") return /^\w+:\/\/(?:[^/?#]*@)?([^/?#]+)/.exec(url)?.[1];
  if (!peer) return undefined;
  return `${peer.address.includes(":") ? `[${peer.address}]` : peer.address}:${peer.port}`;
}

/** A socket of Node's, or on HTTP/2 what stands for one. */
export interface NodeSocket {
  remoteAddress?: string | undefined;
  remotePort?: number | undefined;
  destroyed?: boolean;
}

export function peerOfSocket(socket: NodeSocket | undefined): CallInfo["peer"] {
  const address = socket?.remoteAddress;
  return address === undefined ? undefined : { address, port: socket?.remotePort ?? 0 };
}
