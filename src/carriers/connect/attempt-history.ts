import { ConnectError } from "@connectrpc/connect";
import { recordOf } from "../../call/call.js";
import type { ClientCall } from "../../call/client-call.js";
import { failed, interrupted, type Outcome } from "../../call/outcome.js";
import type { CallSpan } from "../../call/telemetry.js";
import { type ContextNode, withIdentity } from "../../context/context-node.js";
import type { Ending } from "../../context/ending.js";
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
  #startedAt = 0;
  #made = 0;
  // A watch may be retried without end, so no more attempts are kept than these.
  #lastStarted: ClientCall | undefined;
  #lastEnded: ClientCall | undefined;
  #winner: ClientCall | undefined;
  /** Counts the whole call in the metrics, which leave out its attempts. */
  #count: ReturnType<CallSpan["asAttempt"]> | undefined;

  /** `timed` is whether the caller gave a timeout. An attempt's header may hold its own. */
  constructor(
    public timed: boolean,
    /** Whether the call began while its job was running, so that no attempt is late work. */
    readonly isInTime: boolean,
  ) {}

  adopt(call: ClientCall): void {
    const { startedAt, defaultMs, reserveMs, ctx, span } = call.start;
    call.notes.attempt = ++this.#made;
    this.#lastStarted = call;
    call.onEnd(({ kind }) => {
      this.#lastEnded = call;
      if (kind === "ok") this.#winner ??= call;
    });
    const count = span?.asAttempt();
    this.#count ??= count;
    this.span ??= span;
    if (this.#first) return;
    this.#first = ctx.identity;
    this.#startedAt = startedAt;
    this.deadline = startedAt + defaultMs;
    this.timed ||= defaultMs !== Infinity;
    this.reserveMs = reserveMs;
  }

  /** For a call that has its answer. That of a stream is counted when the stream has ended. */
  answered(): void {
    const winner = this.#winner ?? this.#lastStarted;
    if (this.#count) winner?.onEnd((outcome) => this.#countAs(winner, outcome));
  }

  /** For a call that has failed with `error`, or because its context had the `ending`. */
  failed(error: unknown, ending: Ending | undefined): void {
    const last = this.#lastStarted;
    if (!this.#count || !last) return;
    const ended = this.#lastEnded?.outcome;
    const own = ended?.kind !== "ok" && ended?.error === error ? this.#lastEnded : undefined;
    const outcome = ending ? interrupted(ending) : own?.outcome;
    this.#countAs(own ?? last, outcome ?? failed(ConnectError.from(error), error));
  }

  #countAs(attempt: ClientCall, outcome: Outcome): void {
    const durationMs = performance.now() - this.#startedAt;
    const record = recordOf(attempt, { outcome, wouldEnd: attempt.wouldEnd });
    this.#count?.({ ...record, durationMs }, outcome);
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
