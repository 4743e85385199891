import { Code, ConnectError } from "@connectrpc/connect";
import { ContextNode } from "../context/context-node.js";
import { deadlineExceeded } from "../context/ending.js";
import { Lifetime } from "../context/lifetime.js";
import { readOwnTimeout, writeTimeout } from "../wire/timeout.js";
import type { Attempts } from "./attempts.js";
import type { Origin } from "./call-values.js";
import { ClientCall } from "./client-call.js";
import {
  type CommonOptions,
  resolveFlag,
  resolveSettings,
  resolveTimeout,
  type TimeoutOption,
} from "./options.js";
import { chooseIds, sendIds } from "./propagation.js";
import type { CallInfo } from "./telemetry.js";

/** The options that the client interceptor, `contextFetch` and `injectHeaders` share. */
export interface ClientOptions<Subject> extends CommonOptions {
  /** The timeout of a call that has none, of its own or from its context. Default: none. */
  defaultTimeoutMs?: TimeoutOption<Subject>;
  /**
   * Held back from the context's time, so that the callee's answer and a fallback fit in it.
   * Default 0, with which both ends give up at the same moment.
   */
  reserveMs?: TimeoutOption<Subject>;
  /** Default true. Set false for a third party, which then gets the deadline alone. */
  sendIds?: boolean;
}

export interface Outgoing<Subject> {
  readonly info: CallInfo;
  /** Written to. */
  readonly header: Headers;
  /** What the timeout options get. */
  readonly subject: Subject;
  readonly origin: Origin;
  readonly attempts?: Attempts | undefined;
}

/** Checks `options`, and returns what begins a call. A call that must not go is over at once. */
export function createStarter<Subject>(
  options: ClientOptions<Subject>,
): (outgoing: Outgoing<Subject>) => ClientCall {
  const settings = resolveSettings(options);
  const defaultMs = resolveTimeout("defaultTimeoutMs", options.defaultTimeoutMs, Infinity);
  const reserveOf = resolveTimeout("reserveMs", options.reserveMs, 0);
  const withIds = resolveFlag("sendIds", options.sendIds, true);

  return ({ info, header, subject, origin: { parent, ambient }, attempts }) => {
    const startedAt = performance.now();
    const leftMs = parent.lifetime.deadline - startedAt;
    const reserveMs = reserveOf(subject);
    let ownMs = readOwnTimeout(header, info.protocol);
    if (Number.isNaN(ownMs)) {
      throw new ConnectError("the call's timeout is not a number", Code.InvalidArgument);
    }
    // Under retry, the header may hold the timeout of one attempt, which is not the call's.
    if (leftMs === Infinity && (attempts?.deadline ?? ownMs) === Infinity) {
      const ms = defaultMs(subject);
      ownMs = Math.min(ownMs, ms);
      if (attempts) attempts.deadline = startedAt + ms;
    }
    const timeoutMs = Math.max(0, Math.floor(Math.min(ownMs, leftMs - reserveMs)));

    const first = attempts?.first;
    const { identity } = parent;
    const inherited = first
      ? { ...identity, requestId: first.requestId, trace: identity.trace ?? first.trace }
      : identity;
    const ids = chooseIds(settings, info, parent, header, inherited);
    if (attempts) {
      attempts.first ??= ids.identity;
      attempts.reserveMs = reserveMs;
    }

    // Half of the reserve is for the callee's own answer, the other half for this caller's.
    const waitMs = reserveMs > 0 ? Math.min(ownMs, leftMs - reserveMs / 2) : ownMs;
    const lifetime = new Lifetime(parent.lifetime, waitMs);
    const ctx = new ContextNode(parent, "outgoing", lifetime, ids.identity);
    const init = { settings, info, ctx, span: ids.span, startedAt, timeoutMs, ambient };
    const call = new ClientCall(init);
    if (timeoutMs < 1) lifetime.end(deadlineExceeded());
    try {
      writeTimeout(header, info.protocol, timeoutMs);
      if (withIds) sendIds(settings, ids, ctx, header);
    } catch (thrown) {
      call.fail(thrown);
    }
    return call;
  };
}
