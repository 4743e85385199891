// The caller of the three services: what it plans for each call, and what it checks in the answer.
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import {
  afterFunc,
  background,
  callOptions,
  createClientInterceptor,
  withBaggage,
  withPriority,
  withRequestId,
  withTimeout,
  withTraceId,
} from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { KINDS } from "../support/calls.js";
import { IDLE, messagesOf, repeating } from "./connect-stack.js";
import { HOPS } from "./runs.js";
import { SessionManager } from "./session-manager.js";
import { checkCanceled, faults, watchContext } from "./watch.js";

export const IDEMPOTENT = ["get", "put", "serverStream"];
const FAULTS = ["slow", "deaf", "late", "crash", "refuse", "flaky", "cancel", "stall", "hurry"];
const HEALTHY = 12;

export function plan(number, random) {
  const below = (n) => Math.floor(random() * n);
  const oneOf = (list) => list[below(list.length)];
  const fault = FAULTS[below(FAULTS.length + HEALTHY)] ?? "none";
  // On a slow machine, no call with a short timeout would get as far as its handler's error.
  const isPatient = ["crash", "refuse"].includes(fault) && number % 2 === 0;
  const raceMs = isPatient ? 5000 : 20 + random() * 400;
  return {
    id: `${number}`.padStart(32, "0"),
    kind: oneOf([...KINDS, "get", "put"]),
    priority: oneOf(["critical", "normal", "sheddable"]),
    fault,
    at: below(HOPS),
    ms: below(300),
    timeoutMs: { none: 5000, flaky: 5000, hurry: random() * 60 }[fault] ?? raceMs,
    ...(fault === "stall"
      ? { messages: 12, padding: 20_000 }
      : { messages: 1 + below(4), padding: 0 }),
  };
}

export function createCaller(baseUrl) {
  const sessionManager = new SessionManager(baseUrl);
  const unsettled = new Set();
  const onCallEnd = ({ requestId }) =>
    unsettled.delete(requestId) || faults.push(`${requestId} ended twice`);
  const interceptors = [
    createClientInterceptor({ telemetry: openTelemetry(), onCallEnd, ...IDLE }),
    ...repeating(),
  ];
  const client = createClient(
    ProbeService,
    createConnectTransport({ baseUrl, httpVersion: "2", sessionManager, interceptors }),
  );

  /** Makes the call that `order` plans, and gives the name of its code. */
  async function send(order) {
    const { id, kind, priority, fault, ms, timeoutMs } = order;
    const ids = withBaggage(withTraceId(withRequestId(background(), id), id), "id", id);
    using ctx = withTimeout(withPriority(ids, priority), timeoutMs);
    watchContext(ctx);
    if (fault === "cancel") afterFunc(withTimeout(ctx, ms / 3), ctx.cancel);
    const request = JSON.stringify(order);
    unsettled.add(id);
    try {
      let got = 0;
      for await (const { text } of messagesOf(client, kind, request, callOptions(ctx))) {
        if (text.trim() !== id) faults.push(`call ${id} got the answer of ${text.trim()}`);
        if (fault === "stall") await ctx.done;
        got++;
      }
      if (got !== (kind === "serverStream" || kind === "bidi" ? order.messages : 1)) {
        faults.push(`call ${request} was OK, but cut short`);
      }
      return "OK";
    } catch (error) {
      if (!(error instanceof ConnectError)) throw error;
      const theirs = error.metadata.get("x-request-id");
      if (theirs && theirs !== id) faults.push(`call ${id} got the error of ${theirs}`);
      checkCanceled(`the caller of ${request}`, error, ctx);
      return error.rawMessage.includes("idleTimeoutMs") ? "Idle" : Code[error.code];
    }
  }

  return { send, unsettled, disconnect: () => sessionManager.abort() };
}
