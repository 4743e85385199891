import type { Steps } from "../support/steps.js";
import type { Context } from "./context.js";
import type { Ending } from "./ending.js";

/**
 * How long new work is still refused after a job that was cut has stopped. Its `Promise.all` fails
 * at the first rejection, while the rest of the fan-out may still wait in a queue.
 */
const LEFTOVERS_MS = 1000;

const NOT_YET = (): boolean => false;

/**
 * A request, a message, a task or a `shield`. Its context ends when it is finished, but the work that
 * only inherited that context ends only if the job is cut, and otherwise goes on under `base`.
 */
export class Job {
  /** For a carrier that is still sending the answer when the handler has done with it. */
  hasAnswered = NOT_YET;
  #wasRunning: boolean | undefined;
  #stoppedAt = Infinity;
  #work: Steps | undefined;

  constructor(
    readonly base: Context,
    /** Whether it is a request, which has a caller. */
    readonly isServed: boolean,
    /** It counts in these until it has stopped. */
    work: Steps | undefined,
  ) {
    this.#work = work;
    work?.begin();
  }

  /** Whether `ending`, of the job's context, came while the job was running. */
  isCutBy(ending: Ending): boolean {
    if (ending.kind === "finished") return false;
    this.#wasRunning ??= !this.hasAnswered();
    return this.#wasRunning;
  }

  /** Notes that the handler, or what stands for it, has stopped. */
  stop(): void {
    this.presumeStop(0);
    this.hasAnswered = NOT_YET;
    this.#work?.end();
    this.#work = undefined;
  }

  /** Takes it to have stopped in `ms`, unless it is seen to stop before. */
  presumeStop(ms: number): void {
    this.#stoppedAt = Math.min(this.#stoppedAt, performance.now() + ms);
  }

  get hasStopped(): boolean {
    return this.#stoppedAt !== Infinity && performance.now() >= this.#stoppedAt;
  }

  /** Whether work that begins now, under a context that had `ending`, is no longer a part of the job. */
  isOver(ending: Ending): boolean {
    return performance.now() >= this.#stoppedAt + (this.isCutBy(ending) ? LEFTOVERS_MS : 0);
  }
}
