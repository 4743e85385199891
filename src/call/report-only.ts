// `enforce: false`: nothing cuts the handler's context, and a lifetime beside it records what would have.
import type { ContextNode } from "../context/context-node.js";
import { Lifetime } from "../context/lifetime.js";
import { logInfo, logWarning, withLogger } from "../logging/logger.js";
import { shared } from "../support/shared.js";
import { warnOnce } from "../support/warn.js";
import type { Start } from "./call.js";
import type { WouldEnd } from "./call-record.js";
import { FirstTimes } from "./first-times.js";
import { methodName } from "./telemetry.js";

const warned = new FirstTimes();
/** By the roots of the trees that are not enforced. */
const wouldBe = shared("unenforced requests", () => new WeakMap<object, Lifetime>());

/** Makes the lifetime that the job of `root` would have had. Whoever ends the job must end it too. */
export function reportOnly(root: Lifetime, timeoutMs: number): Lifetime {
  const lifetime = new Lifetime(Lifetime.endless(), timeoutMs);
  wouldBe.set(root, lifetime);
  return lifetime;
}

/** The lifetime that the request above `lifetime` would have had, unless that is enforced. */
export function unenforced(lifetime: Lifetime): Lifetime | undefined {
  return wouldBe.get(lifetime.root);
}

/** What a context would have been cut for, if `enforce` had not been false. */
export function wouldEndOf(ctx: ContextNode): WouldEnd | undefined {
  const kind = unenforced(ctx.lifetime)?.poll()?.kind;
  return kind === "finished" ? undefined : kind;
}

/** Logs that a call would have been cut: each method's first as a warning, and the others at info. */
export function logWouldEnd({ settings, info, ctx }: Start, wouldEnd: WouldEnd): void {
  const method = methodName(info.method);
  const own = settings.logger ? withLogger(ctx, settings.logger) : ctx;
  const call = `the ${info.side}'s call of ${JSON.stringify(method)}`;
  const message = `${call} would have been cut (${wouldEnd}), and goes on under enforce: false.`;
  const note = warned.add(info.side, method);
  const fields = { side: info.side, method, wouldEnd };
  if (note !== undefined) logWarning(own, message + note, fields);
  else logInfo(own, message, fields);
}

/** Whether the `enforce` option says so. A flag service that fails must not fail a roll-out's calls. */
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
