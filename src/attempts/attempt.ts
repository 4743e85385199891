import { OUTGOING_ENDED } from "../call/client-call.js";
import { interrupted, isInterruption } from "../call/outcome.js";
import { Work } from "../call/work.js";
import { transportFailure } from "../carriers/connect/send.js";
import type { ContextNode } from "../context/context-node.js";
import { Lifetime } from "../context/lifetime.js";
import type { OwnStream } from "../support/own-stream.js";
import type { Scope } from "../support/scope.js";
import { protocolOf, writeTimeout } from "../wire/timeout.js";

/** One attempt. It has its own context and timeout, and no IDs and no record. */
export class Attempt extends Work {
  ownStream: OwnStream | undefined;
  readonly #startedAt = performance.now();

  constructor(
    ctx: ContextNode,
    readonly enter: Scope,
    readonly header: Headers,
    readonly timeoutMs: number,
  ) {
    super(ctx);
    this.onEnd((outcome) =>
      ctx.lifetime.end(isInterruption(outcome) ? outcome.ending : OUTGOING_ENDED),
    );
  }

  get leftMs(): number {
    return this.#startedAt + this.timeoutMs - performance.now();
  }

  headers(timeoutMs = this.timeoutMs): Headers {
    const header = new Headers(this.header);
    writeTimeout(header, protocolOf(header), timeoutMs);
    return header;
  }

  /** Ends the attempt at a deadline in `ms`, unless the result is called before. */
  limit(ms: number): () => void {
    const timer = new Lifetime(Lifetime.endless(), ms);
    const lift = (): void => timer.end(OUTGOING_ENDED);
    timer.hold(1);
    timer.watch((ending) => ending !== OUTGOING_ENDED && this.end(interrupted(ending)));
    this.onEnd(lift);
    return lift;
  }

  fail(thrown: unknown): void {
    this.end(transportFailure(thrown, this.leftMs, this.ownStream?.responseEnd));
  }
}
