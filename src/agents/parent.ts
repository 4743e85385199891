// Which span a request names beside an agent. Nothing here counts on the agent to write a header.
import { afterAgents } from "#platform";
import type { Trace } from "../context/identity.js";
import { recordedSpan } from "../wire/trace-context.js";
import { formatTraceparent, parseTraceparent, TRACEPARENT } from "../wire/traceparent.js";
import { datadog, elastic, sentry } from "./globals.js";

/** Datadog's and Elastic's spans wrap one of their own. */
interface AgentSpan {
  isRecording(): boolean;
  _ddSpan?: object;
  _span?: { ended?: boolean };
}

/** Whether the active span is an agent's for the request. Theirs do not tell their kind. */
export function isAgentsRequest(span: AgentSpan): boolean {
  if (span._ddSpan) return span.isRecording();
  if (span._span) return !span._span.ended;
  return !!sentry()?.getIsolationScope().getScopeData().sdkProcessingMetadata?.normalizedRequest;
}

/** Whether an agent is on, and its user wants its trace in `traceparent`. */
export function hasAgent(): boolean {
  return datadogPropagates() || sentryPropagates() || elastic() !== undefined;
}

function datadogPropagates(): boolean {
  return !!datadog()?._tracer?._config?.tracePropagationStyle?.inject?.includes("tracecontext");
}

/** Whether Sentry has been set up with no DSN or with `enabled: false`. */
export function isSentryOff(): boolean {
  const client = sentry()?.getCurrentScope().getClient();
  return !!client && (client.getOptions().enabled === false || !client.getTransport());
}

export function sentryPropagates(): boolean {
  const options = sentry()?.getCurrentScope().getClient()?.getOptions();
  return options?.propagateTraceparent === true && !isSentryOff();
}

/** The best parent that is known: the agent's active span, else the one that arrived, else `own`. */
export function parentBesideAgent(own: Trace): Trace {
  const active = sentrySpan() ?? parseTraceparent(elastic()?.currentTraceparent ?? null);
  const state = active?.traceId === own.traceId ? own.state : undefined;
  // dd-trace has the `tracestate` that arrived, and writes it with news of its own.
  const parent = datadogSpan() ?? (active && { ...active, state }) ?? recordedSpan(own) ?? own;
  standIn(formatTraceparent(parent), parent === own ? undefined : parent.traceId);
  return parent;
}

function datadogSpan(): Trace | undefined {
  const span = datadogPropagates() ? datadog()?.scope().active() : undefined;
  return parseTraceparent(span?.context().toTraceparent() ?? null);
}

function sentrySpan(): Trace | undefined {
  const agent = sentryPropagates() ? sentry() : undefined;
  const span = agent?.getActiveSpan?.() ?? agent?.getCurrentScope().refs?.span?.deref?.();
  const ids = span?.spanContext();
  return ids && { traceId: ids.traceId, spanId: ids.spanId, flags: ids.traceFlags };
}

const MAX_STAND_INS = 1000;
/** The latest values of `traceparent` that were written here, each with its trace unless that is made up. */
const standIns = new Map<string, string | undefined>();

/**
 * Sentry, and for a `fetch` dd-trace, leave a `traceparent` that a request has. So once they have
 * had their turn and are seen to have traced it, `value` gives way to their span, unless that would
 * leave the trace that is `known`.
 */
function standIn(value: string, known: string | undefined): void {
  standIns.delete(value);
  standIns.set(value, known);
  if (standIns.size > MAX_STAND_INS) standIns.delete(standIns.keys().next().value as string);
  afterAgents(giveWay);
}

function giveWay(get: (name: string) => string, set: (name: string, value: string) => void): void {
  if (!standIns.has(get(TRACEPARENT))) return;
  const [traceId, spanId, sampled] = sentryPropagates() ? get("sentry-trace").split("-") : [];
  const ofSentry = parseTraceparent(`00-${traceId}-${spanId}-0${sampled ?? 0}`);
  const span = datadogSpan() ?? ofSentry;
  const known = standIns.get(get(TRACEPARENT));
  if (span && (!known || known === span.traceId)) set(TRACEPARENT, formatTraceparent(span));
}
