import type { DescMethod } from "@bufbuild/protobuf";
import { resolveTimeout, type TimeoutOption } from "../../call/options.js";
import { type Interruption, interrupted } from "../../call/outcome.js";
import { unenforced, warnOfFailedOption } from "../../call/report-only.js";
import type { Work } from "../../call/work.js";
import { Ending } from "../../context/ending.js";
import { MAX_TIMER_MS } from "../../context/lifetime.js";
import { DEADLINE_RACE_MS } from "../../wire/timeout.js";
import { mapReads } from "./streams.js";

export interface IdleOptions {
  /**
   * A stream fails as DeadlineExceeded when it has waited this long for its peer, and no message
   * has passed either way. It leaves unary calls alone. Default: none.
   */
  idleTimeoutMs?: TimeoutOption<DescMethod>;
}

type Interruptible = Work & { interrupt(interruption: Interruption): void };

/** Checks the option. The result gives the timeout of a stream, if it is to have one. */
export function idleTimeouts({
  idleTimeoutMs,
}: IdleOptions): (call: Interruptible, method: DescMethod) => IdleTimeout | undefined {
  const msOf = resolveTimeout("idleTimeoutMs", idleTimeoutMs, Infinity);
  return (call, method) => {
    try {
      const ms = method.methodKind === "unary" ? Infinity : msOf(method);
      return ms === Infinity ? undefined : new IdleTimeout(call, ms);
    } catch (thrown) {
      if (!unenforced(call.ctx.lifetime)) throw thrown;
      warnOfFailedOption();
      return undefined;
    }
  };
}

/** Interrupts a stream that waits too long for its peer. A message only notes the time. */
export class IdleTimeout {
  readonly #call: Interruptible;
  readonly #ms: number;
  #waits = 0;
  /** When the last message passed, or the wait began if that was later. */
  #since = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #isOver = false;

  constructor(call: Interruptible, ms: number) {
    this.#call = call;
    this.#ms = ms;
    call.onEnd(() => {
      this.#isOver = true;
      clearTimeout(this.#timer);
    });
  }

  /** Counts the time until `answer` settles as a wait for the peer. */
  waitFor<T>(answer: Promise<T>): Promise<T> {
    this.#begin();
    answer.then(this.#end, this.#end);
    return answer;
  }

  /** Messages from the peer. Each read is a wait. */
  received<T>(messages: AsyncIterable<T>): AsyncIterable<T> {
    return mapReads(messages, (iterator) => this.waitFor(iterator.next()));
  }

  /** Messages to the peer. With `waits`, the time until each has been taken is a wait. */
  sent<T>(messages: AsyncIterable<T>, waits: boolean): AsyncIterable<T> {
    let isOffered = false;
    return mapReads(messages, async (iterator) => {
      if (isOffered) this.#end();
      isOffered = false;
      const result = await iterator.next();
      this.#since = performance.now();
      isOffered = waits && !result.done;
      if (isOffered) this.#begin();
      return result;
    });
  }

  #begin(): void {
    if (this.#waits++ === 0) this.#since = performance.now();
    if (this.#timer === undefined) this.#checkIn(this.#ms, true);
    else this.#timer.ref?.();
  }

  readonly #end = (): void => {
    // A stream that nobody reads must not keep the process alive. A browser's timer is a number.
    if (--this.#waits === 0) this.#timer?.unref?.();
    this.#since = performance.now();
  };

  #checkIn(ms: number, forgivesDelay: boolean): void {
    if (this.#isOver) return;
    const dueAt = performance.now() + ms;
    const check = (): void => {
      this.#timer = undefined;
      if (this.#waits === 0) return;
      const now = performance.now();
      const leftMs = this.#since + this.#ms - now;
      if (leftMs > 0) this.#checkIn(leftMs, true);
      // After a pause of this process, timers fire before the messages that came meanwhile are read.
      else if (forgivesDelay && now - dueAt > DEADLINE_RACE_MS)
        this.#checkIn(DEADLINE_RACE_MS, false);
      else this.#expire();
    };
    this.#timer = setTimeout(check, Math.min(Math.ceil(ms), MAX_TIMER_MS));
  }

  #expire(): void {
    this.#isOver = true;
    const message = `no message has passed for ${this.#ms} ms, which is the stream's idleTimeoutMs`;
    this.#call.interrupt(interrupted(new Ending("deadline", message)));
  }
}
