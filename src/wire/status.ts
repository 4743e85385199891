import { Code } from "@connectrpc/connect";
import { hasCode, stacklessError } from "../context/ending.js";
import type { ResponseEnd } from "../support/own-stream.js";
import { brokenConnection, connectionFailed } from "./connection-failure.js";
import { isCutShort, isGivenUp } from "./response-ending.js";

/**
 * Both ends of a call time its deadline, and the first to fire resets the stream. The other
 * takes a reset this close to its own deadline for the deadline.
 */
export const DEADLINE_RACE_MS = 10;

/** What a client makes of its transport's error, with `leftMs` to go until the deadline it sent. */
export function clientErrorOf(thrown: unknown, leftMs: number, end?: ResponseEnd): unknown {
  const broken =
    (end === "whole" ? undefined : brokenConnection(thrown)) ??
    (isCutShort(thrown, end === "cut") && connectionFailed("the response was cut short", thrown));
  // Go's servers reset the stream when their timer fires, and each proxy has a way of its own.
  if (
    leftMs <= DEADLINE_RACE_MS &&
    (broken || hasCode(thrown, Code.Canceled) || isGivenUp(thrown))
  ) {
    return stacklessError("the operation timed out", Code.DeadlineExceeded, thrown);
  }
  return broken || thrown;
}

/** The name of a code in the Connect protocol, such as "deadline_exceeded", or "ok". */
export function codeName(code: Code | undefined): string {
  if (code === undefined) return "ok";
  return (Code[code] ?? "Unknown").replace(/\B[A-Z]/g, "_$&").toLowerCase();
}
