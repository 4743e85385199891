import type { ClientCall } from "../../call/client-call.js";
import type { CallSpan } from "../../call/telemetry.js";
import { type ContextNode, withIdentity } from "../../context/context-node.js";
import type { Identity } from "../../context/identity.js";

/**
 * What holds for all the attempts of one call. A client interceptor that comes later chooses IDs
 * and a timeout for each attempt alone, and what it chose for the first is kept here for the rest.
 */
export class AttemptHistory {
  /** The deadline that `defaultTimeoutMs` gave. */
  deadline = Infinity;
  reserveMs = 0;
  /** The first attempt's, for the metrics of all. */
  span: CallSpan | undefined;
  #first: Identity | undefined;
  #attempts = 0;

  /** `timed` is whether the caller gave a timeout. An attempt's header may hold its own. */
  constructor(public timed: boolean) {}

  adopt(call: ClientCall): void {
    const { startedAt, defaultMs, reserveMs, ctx, span } = call.start;
    call.notes.attempt = ++this.#attempts;
    this.span ??= span;
    if (this.#first) return;
    this.#first = ctx.identity;
    this.deadline = startedAt + defaultMs;
    this.timed ||= defaultMs !== Infinity;
    this.reserveMs = reserveMs;
  }

  /** `parent`, with the first attempt's IDs where it has none. */
  parentFor(parent: ContextNode): ContextNode {
    if (!this.#first) return parent;
    const { requestId = this.#first.requestId, trace } = parent.identity;
    // Under an SDK, the first attempt begins a trace of its own where there is no span to join.
    const keepsTrace = trace && (trace.recordedId || !this.#first.trace?.recordedId);
    return withIdentity(parent, "attempt", {
      requestId,
      trace: keepsTrace ? trace : this.#first.trace,
    });
  }
}
