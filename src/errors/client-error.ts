import { Code } from "@connectrpc/connect";
import { hasCode, stacklessError } from "../context/ending.js";
import type { ResponseEnd } from "../support/own-stream.js";
import { DEADLINE_RACE_MS } from "../wire/timeout.js";
import { brokenConnection, connectionFailed } from "./connection-failure.js";
import { isCutShort, isGivenUp } from "./response-ending.js";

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
