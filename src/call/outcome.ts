import { Code, type ConnectError, createContextKey } from "@connectrpc/connect";
import { current } from "../context/ambient.js";
import { Ending, stacklessError } from "../context/ending.js";
import { shared } from "../support/shared.js";
import { errorOfHttpStatus } from "../wire/status.js";

/** How a call ended. */
export type Outcome = { readonly kind: "ok" } | Failure;

export type Failure = WorkFailure | Interruption;

/** The work ended by itself, with an error. */
export interface WorkFailure {
  readonly kind: "failed";
  readonly status: ConnectError;
  /** What was thrown, which `status` may hide from the caller. */
  readonly error: unknown;
}

/** The call was stopped from outside, and its work may still be running. */
export interface Interruption {
  readonly kind: "deadline" | "canceled" | "shutdown";
  readonly status: ConnectError;
  readonly error: unknown;
  /** What the call's context ends with. */
  readonly ending: Ending;
}

export const OK: Outcome = { kind: "ok" };

const SHUTTING_DOWN = "the server is shutting down";

export function failed(status: ConnectError, error: unknown): WorkFailure {
  return { kind: "failed", status, error };
}

/** A plain HTTP response that tells of an error is a failure in the call's record. */
export function outcomeOfHttpStatus(httpStatus: number): Outcome {
  const status = errorOfHttpStatus(httpStatus);
  return status ? failed(status, status) : OK;
}

export function interrupted(ending: Ending, status: ConnectError = ending.error): Interruption {
  const kind = ending.code === Code.DeadlineExceeded ? "deadline" : "canceled";
  return { kind, status, error: status, ending };
}

/** The handler's context is Canceled. The caller hears Unavailable, and so goes elsewhere. */
export function shutDown(cause: unknown): Interruption {
  const status = stacklessError(SHUTTING_DOWN, Code.Unavailable);
  const ending = new Ending("shutdown", SHUTTING_DOWN, cause);
  return { kind: "shutdown", status, error: status, ending };
}

export function isInterruption(outcome: Outcome | undefined): outcome is Interruption {
  return outcome !== undefined && outcome.kind !== "ok" && outcome.kind !== "failed";
}

/**
 * Set in the context under which a shutdown emits the closing of a connection that it has cut.
 * Platforms report that as they do a caller that has gone, with no room for an argument.
 */
export const kCutByShutdown = shared("cut by shutdown", () => createContextKey(false));

export function isCutByShutdown(): boolean {
  return current().value(kCutByShutdown);
}
