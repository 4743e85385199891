// The library's own instruments, against a count by hand.
import { continueWith, createServerInterceptor, current, withCancel } from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { describe, expect, test } from "vitest";
import { call, codeOf, deferred, everyKind, KINDS } from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { pointsOf } from "../support/metrics.js";
import { registerSdk } from "../support/otel.js";
import { hop } from "../support/servers.js";

const OVERRUN = "connectrpc_context.overrun.duration";

describe.each(KINDS)("a handler of %s that overruns by 0.4 s", (kind) => {
  test.each([0, 1, 2])("has one sample under %i continueWith", async (count) => {
    const [sdk, clock, entered, gate] = [registerSdk(), manualClock(), deferred(), deferred()];
    const continuing = (next) => (req) => continueWith(withCancel(current()), next, req);
    const ours = createServerInterceptor({ telemetry: openTelemetry(), maxTimeoutMs: 1000 });
    const { plain } = await hop(
      everyKind(() => entered.resolve() ?? gate),
      { wire: "memory", interceptors: [ours, ...Array(count).fill(continuing)] },
    );
    const code = codeOf(call(plain, kind));
    await entered;
    await clock.advance(1400);
    gate.resolve();
    await clock.advance(0);
    expect([await code, await pointsOf(sdk, OVERRUN)]).toMatchObject([
      "DeadlineExceeded",
      [{ count: 1, sum: 0.4 }],
    ]);
  });
});
