// Makes the context of an incoming call or message, from its headers and the options.

import { Code, ConnectError } from "@connectrpc/connect";
import { ambientContext } from "../context/ambient.js";
import { ContextNode, nodeOf } from "../context/context-node.js";
import { Ending } from "../context/ending.js";
import { beginJob } from "../context/inherit.js";
import type { Job } from "../context/job.js";
import { Lifetime } from "../context/lifetime.js";
import { type Lookup, Values } from "../context/values.js";
import { newRequestId } from "../ids/new-ids.js";
import type { Steps } from "../support/steps.js";
import { readTimeout } from "../wire/timeout.js";
import type { Call, Start } from "./call.js";
import type { ServerSettings } from "./options.js";
import { type Identified, receiveIds, receiveValues } from "./propagation.js";
import { isEnforced, reportOnly, warnOfFailedOption } from "./report-only.js";
import type { CallInfo } from "./telemetry.js";
import { type Trust, trustOf } from "./trust.js";

/** What a serving carrier knows of a call that has arrived. */
export interface Incoming<Subject, Req> {
  readonly info: CallInfo;
  readonly header: Headers;
  /** What the timeout options get. */
  readonly subject: Subject;
  /** What `trust` gets. */
  readonly request: Req;
  /** The call as which this request has entered before. This one can only narrow it. */
  readonly outer?: (Call & { readonly start: Received }) | undefined;
  /** What the shutdown of its server waits for. */
  readonly work?: Steps | undefined;
  /** A context that an earlier interceptor has passed on. Its values and its deadline are taken. */
  readonly passed?: ContextNode | undefined;
  /** The carrier's own values, which win over all others. */
  readonly values?: Lookup;
  /** Whether it is a message, which `base` is reading. */
  readonly isMessage?: boolean;
  readonly arrivedAt?: number | undefined;
}

export interface Received extends Start {
  readonly settings: ServerSettings<never, never>;
  readonly trust: Trust;
  readonly base: ContextNode;
  /** The values of `base`, and those that came in headers. */
  readonly claimed: Values | undefined;
  /** The contexts that the request had before this one, which it must not outlast. */
  readonly earlier: readonly ContextNode[];
  readonly job: Job;
  /**
   * What the deadline, the caller's leaving and the answer end. It is the context's lifetime, or
   * under `enforce: false` one beside it that only records.
   */
  readonly request: Lifetime;
  /** What the call must fail with, before its handler runs. */
  readonly refusal: { thrown: unknown } | undefined;
}

const MALFORMED = "malformed timeout header";

export function readIncoming<Subject, Req>(
  settings: ServerSettings<Subject, Req>,
  incoming: Incoming<Subject, Req>,
): Received {
  const { info, header, subject, outer, passed, isMessage, work } = incoming;
  const base = outer ? joined(settings.base, outer.start.base) : settings.base;
  const latest = outer && latestContextOf(outer);
  const earlier = latest ? [outer.ctx, latest] : [];
  if (passed) earlier.push(passed);
  const now = performance.now();
  let limitMs = Infinity;
  for (const { lifetime } of earlier) limitMs = Math.min(limitMs, lifetime.deadline - now);
  const startedAt = incoming.arrivedAt ?? now;
  const sentMs = readTimeout(header, info.protocol);
  const enforced = isEnforced(settings.enforce, incoming.request);
  let trust: Trust = "rejected";
  let leftMs = Infinity;
  let neededMs = 0;
  let ids: Identified;
  let refusal: Received["refusal"];
  try {
    trust = trustOf(settings.trust, incoming.request, outer?.start.trust);
  } catch (thrown) {
    refusal = { thrown };
  }
  try {
    if (Number.isNaN(sentMs) && enforced) throw new ConnectError(MALFORMED, Code.InvalidArgument);
    const askedMs = sentMs === Infinity ? settings.defaultMs(subject) : sentMs || 0;
    leftMs = Math.min(Math.min(askedMs, settings.maxMs(subject)) - (now - startedAt), limitMs);
    neededMs = settings.minMs(subject);
  } catch (thrown) {
    if (enforced) refusal ??= { thrown };
    else warnOfFailedOption();
  }
  const entered = latest && { first: outer.ctx.identity, now: latest.identity };
  const receiver = { info, header, trust, base, isMessage, entered, work };
  try {
    ids = receiveIds(settings, receiver);
  } catch (thrown) {
    // The call still gets an ID, a span and a log line, also if the user's own function failed.
    refusal ??= { thrown };
    ids = receiveIds({ ...settings, generateRequestId: newRequestId }, receiver);
  }

  const lifetime = new Lifetime(base.lifetime, enforced ? leftMs : limitMs);
  const job = beginJob(lifetime, base, isMessage ? {} : ids.identity, !isMessage);
  const request = enforced ? lifetime : reportOnly(lifetime, leftMs);
  if (leftMs < neededMs) {
    const message = `the call has ${Math.floor(leftMs)} ms left and needs at least ${neededMs} ms`;
    request.end(new Ending("deadline", message));
  }
  const claimed = trust === "accepted" ? claimedValues(settings, base, incoming) : base.values;
  // What the service itself has found out wins over what its caller says.
  let values = claimed;
  for (const ctx of earlier) values = Values.rebase(ctx.values, outer?.start.claimed, values);
  if (incoming.values) values = Values.store(values, incoming.values);
  return {
    settings,
    info,
    ctx: new ContextNode(base, "incoming", lifetime, ids.identity, values),
    span: ids.span,
    startedAt,
    timeoutMs: Number.isFinite(sentMs) ? sentMs : undefined,
    trust,
    base,
    claimed,
    earlier,
    job,
    request,
    refusal,
  };
}

/** The ambient context if that comes from the request of `call`, as it may be another's. */
function latestContextOf(call: Call): ContextNode {
  const { ctx } = call.rest ?? call;
  const ambient = nodeOf(ambientContext() ?? ctx);
  return ambient.identity.source === call.ctx.identity.source ? ambient : ctx;
}

/** A base with what `own` has, and for the rest what `outer` has. */
function joined(own: ContextNode, outer: ContextNode): ContextNode {
  const lifetime = own.lifetime.isEndless ? outer.lifetime : own.lifetime;
  const values = Values.rebase(own.values, undefined, outer.values);
  return new ContextNode(own, "entered", lifetime, { ...outer.identity, ...own.identity }, values);
}

function claimedValues<Subject, Req>(
  settings: ServerSettings<Subject, Req>,
  base: ContextNode,
  { header, outer }: Incoming<Subject, Req>,
): Values | undefined {
  const { values } = receiveValues(settings, base, header);
  return outer ? Values.rebase(outer.start.claimed, outer.start.base.values, values) : values;
}
