import { Code, type ConnectError } from "@connectrpc/connect";
import { stacklessError } from "../context/ending.js";
import { REFUSED } from "../wire/retry-headers.js";

export function refusal(why: string): ConnectError {
  const error = stacklessError(`not admitted: ${why}`, Code.ResourceExhausted);
  error.metadata.set(REFUSED, "overload");
  return error;
}
