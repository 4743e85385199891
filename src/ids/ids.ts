import { current } from "../context/ambient.js";
import type { Context } from "../context/context.js";
import { nodeOf, withIdentity } from "../context/context-node.js";
import { baggageOf } from "../context/identity.js";
import { check } from "../support/check.js";
import { randomHex } from "../support/random-hex.js";
import { baggageMember, MAX_MEMBERS } from "../wire/baggage.js";
import { isToken } from "../wire/header-text.js";
import { isRequestId, REQUEST_ID_RULE } from "../wire/request-id.js";
import { isTraceId } from "../wire/traceparent.js";
import { newRequestId } from "./new-ids.js";

/** The ID that all hops of one request share. */
export function getRequestId(ctx: Context = current()): string | undefined {
  return nodeOf(ctx).identity.requestId;
}

/** The W3C trace ID: 32 hex digits. */
export function getTraceId(ctx: Context = current()): string | undefined {
  return nodeOf(ctx).identity.trace?.traceId;
}

/** The W3C span ID of the call that `ctx` belongs to: 16 hex digits. */
export function getSpanId(ctx: Context = current()): string | undefined {
  return nodeOf(ctx).identity.trace?.spanId;
}

/** A copy of the W3C baggage, with its values decoded. */
export function getBaggage(ctx: Context = current()): ReadonlyMap<string, string> {
  const baggage = baggageOf(nodeOf(ctx).identity) ?? [];
  return new Map(Array.from(baggage, ([name, { value }]) => [name, value]));
}

/** A child whose calls carry `id`, or a new ID, as their request ID. */
export function withRequestId(parent: Context, id: string = newRequestId()): Context {
  check(isRequestId(id), "id", REQUEST_ID_RULE);
  return withIdentity(nodeOf(parent, "parent"), "withRequestId", { requestId: id });
}

/** A child whose calls belong to the trace `id`, or to a new trace. */
export function withTraceId(parent: Context, id: string = randomHex(32)): Context {
  check(isTraceId(id), "id", "32 lower-case hex digits, not all zero");
  // An SDK can be told to join a trace only through a parent, so this one span is made up.
  const spanId = randomHex(16);
  const trace = { traceId: id, spanId, recordedId: spanId };
  return withIdentity(nodeOf(parent, "parent"), "withTraceId", { trace });
}

/**
 * A child whose calls carry `name` as W3C baggage, to every later hop. `value` is any text.
 *
 * @example
 * await run(withBaggage(current(), "tenant-id", "t1"), () => inventory.reserve({ item }));
 */
export function withBaggage(parent: Context, name: string, value: string): Context {
  const node = nodeOf(parent, "parent");
  check(isToken(name), "name", "an HTTP token, such as tenant-id");
  check(typeof value === "string", "value", "a string");
  const baggage = new Map(node.identity.baggage).set(name, baggageMember(name, value));
  // Twice what can be sent, so that no caller's baggage can make this throw.
  const limit = 2 * MAX_MEMBERS;
  check(
    baggage.size <= limit,
    "the baggage",
    `${limit} members at most, of which ${MAX_MEMBERS} are sent`,
  );
  return withIdentity(node, `withBaggage(${name})`, { baggage });
}
