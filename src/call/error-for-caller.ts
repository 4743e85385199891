import type { ConnectError } from "@connectrpc/connect";
import { rewriteTrail } from "../wire/deadline-trail.js";
import { copyForCaller } from "../wire/downstream-errors.js";
import type { Call } from "./call.js";
import type { Failure } from "./outcome.js";
import { methodName } from "./telemetry.js";

/** What the caller of an RPC is told of `failure`. With `explain`, a trusted one gets the trail. */
export function errorForCaller(call: Call, failure: Failure, explain: boolean): ConnectError {
  const { settings, info, startedAt, timeoutMs, trusted } = call.start;
  const error = copyForCaller(failure.status, failure.error);
  const durationMs = performance.now() - startedAt;
  const hop = { method: methodName(info.method), timeoutMs, durationMs };
  rewriteTrail(error, explain && trusted ? hop : undefined);
  if (call.identified) error.metadata.delete(settings.requestIdHeader);
  else call.identify(error.metadata);
  return error;
}
