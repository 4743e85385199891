// A flag service or a table of timeouts that fails must not fail the calls of a roll-out.
import { warnOnce } from "../support/warn.js";

/** Whether the function of the `enforce` option says so. Only `true` does. */
export function isEnforced<Req>(enforce: (request: Req) => unknown, request: Req): boolean {
  try {
    const answer = enforce(request) as PromiseLike<unknown> | boolean | undefined;
    if (answer === true) return true;
    if (answer && typeof answer.then === "function") {
      answer.then(undefined, () => {});
      warnOnce("enforce returned a promise, so the call is not enforced; return true or false");
    }
  } catch {
    warnOnce("enforce threw an error, so the call is not enforced; return true or false");
  }
  return false;
}

/** For the error of a timeout option, in a call that is not enforced. */
export function warnOfFailedOption(): void {
  warnOnce(
    "the function of a timeout option threw or returned a bad value; the call is served under " +
      "enforce: false, and would fail with enforcement",
  );
}
