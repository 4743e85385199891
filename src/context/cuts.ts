// Any caller can cause a cut, so its errors must not end the process where nobody handles them.
import type { ConnectError } from "@connectrpc/connect";
import { surviveErrors } from "#platform";
import { shared } from "../support/shared.js";
import { warnOnce } from "../support/warn.js";
import type { Job } from "./job.js";

const UNHANDLED =
  "an error that nobody handles came from work that ended with its request, so the process goes " +
  "on; if such work must be done all the same, run it in shield()";

/** How far a chain of causes is followed. */
const MAX_CAUSES = 16;

/** By the errors' metadata objects, which grpc-js hands on in place of the errors. */
const jobs = shared("cuts", () => new WeakMap<object, Job>());

/** Records that only the end of `job` has caused `error`. */
export function markCut(error: ConnectError, job: Job): void {
  if (!jobs.has(error.metadata)) jobs.set(error.metadata, job);
  surviveErrors(isHarmless);
}

/** Gives the error whose metadata is `to` the mark of the one whose metadata is `from`. */
export function copyCut(from: object, to: object): void {
  const job = jobs.get(from);
  if (job) jobs.set(to, job);
}

/** The job whose end has caused `thrown`, at any depth. */
export function cutBehind(thrown: unknown, depth = MAX_CAUSES): Job | undefined {
  if (typeof thrown !== "object" || thrown === null || depth === 0) return undefined;
  const { metadata, cause } = thrown as Partial<ConnectError>;
  if (thrown instanceof AggregateError) {
    const all = thrown.errors.map((error) => cutBehind(error, depth - 1));
    if (!all.includes(undefined)) return all[0];
  }
  return jobs.get(metadata as object) ?? cutBehind(cause, depth - 1);
}

function isHarmless(thrown: unknown): boolean {
  try {
    if (!cutBehind(thrown)) return false;
  } catch {
    // Anything can be thrown, also an object whose getters throw.
    return false;
  }
  warnOnce(UNHANDLED);
  return true;
}
