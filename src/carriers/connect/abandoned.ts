import type { ServerCall } from "../../call/server-call.js";
import { realSetTimeout } from "../../support/upload-end.js";

/** How long a message may stay untaken after Connect has given up on its call. */
const PATIENCE_MS = 500;

/**
 * Under `enforce: false`, Connect ends a stream whose signal it has aborted, at the next write. But
 * it can wait for ever for a write that is under way. So a stream that stays at one `yield` is closed here.
 */
export function closeIfAbandoned(call: ServerCall, reason: unknown): void {
  const { steps } = call;
  steps.onIdle(() => {
    if (call.outcome) return;
    const { begun } = steps;
    const check = (): void => {
      if (steps.begun !== begun) closeIfAbandoned(call, reason);
      else if (!call.outcome) call.close(reason);
    };
    realSetTimeout(check, PATIENCE_MS);
  });
}
