import timers from "node:timers/promises";
import { StringValueSchema } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import {
  background,
  callOptions,
  contextOf,
  current,
  getRequestId,
  run,
  sleep,
  withCancel,
  withTimeout,
} from "connectrpc-context";
import { describe, expect, test, vi } from "vitest";
import {
  call,
  codeOf,
  deferred,
  everyKind,
  failure,
  forever,
  MATRIX,
  timeoutHeader,
} from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { captureLog, UUID } from "../support/observe.js";
import { hop } from "../support/servers.js";

describe.each(MATRIX)("$kind on $wire", ({ wire, kind }) => {
  /** A server whose handlers do `work`, with the records of its calls. */
  async function serving(work, server, adapter) {
    const records = [];
    const onCallEnd = (record) => records.push(record);
    const ends = await hop(everyKind(work), { wire, server: { onCallEnd, ...server }, ...adapter });
    return { ...ends, codes: () => records.map((record) => record.code) };
  }

  /** Starts a call whose handler never returns, and gives the handler's context. */
  async function hanging(options, server, adapter) {
    const entered = deferred();
    const ends = await serving(
      (hctx) => entered.resolve({ hctx, ctx: current() }) ?? forever(),
      server,
      adapter,
    );
    const code = codeOf(call(ends.plain, kind, options));
    return { ...ends, code, ...(await entered) };
  }

  test("the handler gets the deadline and the ID, and its context ends with the call", async () => {
    let seen;
    const { client, codes } = await serving((hctx) => {
      const ctx = current();
      seen = { ctx, hctx, left: ctx.remainingMs(), err: ctx.err };
      return getRequestId();
    });
    const ids = [];
    manualClock();
    const note = (header) => ids.push(header.get("x-request-id"));
    const options = { onHeader: note, onTrailer: note };
    const id = await run(withTimeout(background(), 5000), () => call(client, kind, options));
    expect(id).toMatch(UUID);
    expect(ids).toEqual([id, null]);
    expect(seen.left).toBe(5000);
    expect(contextOf(seen.hctx)).toBe(seen.ctx);
    expect([seen.err, seen.ctx.err.code, codes()]).toEqual([undefined, Code.Canceled, ["ok"]]);
  });

  test.each([
    ["ignores its signal", forever],
    [
      "passes its signal to a timer",
      (hctx) => timers.setTimeout(60_000, "", { signal: hctx.signal }),
    ],
    ["returns when its context ends", () => current().done],
    [
      "throws when its context ends",
      () => current().done.then(() => Promise.reject(new ConnectError("", Code.NotFound))),
    ],
    ["blocks past the deadline", (_, clock) => clock.block(5000)],
  ])("a handler that %s is DeadlineExceeded", async (how, work) => {
    const [clock, entered] = [manualClock(), deferred()];
    const { plain, codes } = await serving((hctx) => entered.resolve() ?? work(hctx, clock));
    const failing = failure(call(plain, kind, timeoutHeader(wire, 5000)));
    await entered;
    if (!how.startsWith("blocks")) await clock.advance(5000);
    const error = await failing;
    expect([error.code, codes()]).toEqual([Code.DeadlineExceeded, ["deadline_exceeded"]]);
    expect(error.metadata.get("x-request-id")).toMatch(UUID);
  });

  test.each([0, 400])("with %d ms on arrival and 500 needed, no handler runs", async (ms) => {
    const work = vi.fn();
    const { plain } = await serving(work, { minTimeoutMs: ms && 500 });
    manualClock();
    const error = await failure(call(plain, kind, timeoutHeader(wire, ms)));
    expect([error.code, work.mock.calls]).toEqual([Code.DeadlineExceeded, []]);
    expect(error.metadata.get("x-request-id")).toMatch(UUID);
  });

  test("a caller that cancels is Canceled, also to the handler's own signal", async () => {
    const caller = new AbortController();
    const { ctx, hctx, code, codes } = await hanging({ signal: caller.signal, timeoutMs: 10_000 });
    caller.abort();
    await ctx.done;
    expect([await code, ctx.err.code, codes()]).toEqual(["Canceled", Code.Canceled, ["canceled"]]);
    expect(hctx.signal.reason).toBe(ctx.err);
  });

  test("the end of base is Unavailable, for running calls and for new ones", async () => {
    const base = withCancel(background());
    const { ctx, code, plain } = await hanging({}, { base });
    base.cancel("stopping");
    expect([await code, ctx.cause]).toEqual(["Unavailable", "stopping"]);
    expect(await codeOf(call(plain, kind))).toBe("Unavailable");
  });

  test("shutdownSignal with an Unavailable error is Unavailable", async () => {
    const shutdown = new AbortController();
    const { ctx, code } = await hanging({}, {}, { shutdownSignal: shutdown.signal });
    shutdown.abort(new ConnectError("stopping", Code.Unavailable));
    expect([await code, ctx.err.code]).toEqual(["Unavailable", Code.Canceled]);
  });

  test("what a handler throws has its status", async () => {
    const aborted = (signal) => timers.setTimeout(60_000, "", { signal });
    const cases = [
      ["Canceled", () => AbortSignal.abort().throwIfAborted()],
      ["DeadlineExceeded", () => Promise.reject(new DOMException("slow", "TimeoutError"))],
      ["DeadlineExceeded", () => aborted(AbortSignal.timeout(1))],
      ["DeadlineExceeded", () => aborted(withTimeout(current(), 1).signal)],
      ["Internal", () => Promise.reject(new Error("secret"))],
      ["Internal", () => Promise.reject("secret")],
      ["Internal", () => Promise.reject(undefined)],
    ];
    const { plain } = await serving((_, index) => cases[index][1]());
    for (const [index, [code]] of cases.entries()) {
      const error = await failure(call(plain, kind, {}, `${index}`));
      expect(Code[error.code]).toBe(code);
      expect(error.message).not.toContain("secret");
    }
  });

  test("a ConnectError goes out whole, with the ID of each call that throws it", async () => {
    const details = [{ desc: StringValueSchema, value: { value: "detail" } }];
    const shared = new ConnectError("gone", Code.NotFound, { "x-own": "kept" }, details);
    const { plain } = await serving(() => Promise.reject(shared));
    for (const id of ["one", "two"]) {
      const error = await failure(call(plain, kind, { headers: { "x-request-id": id } }));
      expect(error.message).toBe("[not_found] gone");
      expect([error.metadata.get("x-own"), error.metadata.get("x-request-id")]).toEqual([
        "kept",
        id,
      ]);
      expect(error.findDetails(StringValueSchema)).toMatchObject([{ value: "detail" }]);
    }
  });

  test.each(["connect/2", "grpc/2"])(
    "an error from %s downstream loses only its headers",
    async (inner) => {
      const details = [{ desc: StringValueSchema, value: { value: "detail" } }];
      const thrown = new ConnectError("gone", Code.NotFound, { "x-inner": "secret" }, details);
      const downstream = await hop(
        everyKind(() => Promise.reject(thrown)),
        { wire: inner },
      );
      const { plain } = await serving(() => call(downstream.plain, "unary"));
      const error = await failure(call(plain, kind, { headers: { "x-request-id": "outer" } }));
      expect(error.message).toBe("[not_found] gone");
      expect([error.metadata.get("x-inner"), error.metadata.get("x-request-id")]).toEqual([
        null,
        "outer",
      ]);
      expect(error.findDetails(StringValueSchema)).toMatchObject([{ value: "detail" }]);
    },
  );

  test("a call from a handler that has answered is sent, unless it is given the context", async () => {
    const downstream = await hop(
      everyKind(() => "reached"),
      { wire },
    );
    const answered = deferred();
    let late;
    const { plain } = await serving(() => {
      const send = (options) => call(downstream.client, kind, options);
      late = answered.then(() => Promise.all([send(), codeOf(send(callOptions(current())))]));
    });
    answered.resolve(await call(plain, kind));
    expect(await late).toEqual(["reached", "Canceled"]);
  });

  test("a handler that fails after its call is logged, and is no unhandled rejection", async () => {
    const { logger, lines } = captureLog();
    const [entered, outcome] = [deferred(), deferred()];
    const base = withCancel(background());
    const { plain } = await serving(() => entered.resolve() ?? outcome, { logger, base });
    const code = codeOf(call(plain, kind));
    await entered;
    base.cancel();
    await code;
    outcome.reject(new Error("too late"));
    await expect.poll(() => lines).toHaveLength(2);
    expect(lines[1]).toMatchObject({
      level: "warn",
      requestId: lines[0].requestId,
      err: { message: "too late" },
    });
  });

  test("a timeout of over 24.8 days neither ends the call nor is lost", async () => {
    const { plain } = await serving(async (hctx) => {
      await sleep(current(), 10);
      return `${hctx.signal.aborted} ${Math.round(current().remainingMs() / 86_400_000)}`;
    });
    const headers = { "grpc-timeout": "720H", "connect-timeout-ms": "2592000000" };
    vi.spyOn(process, "emitWarning").mockImplementation(() => {});
    expect(await call(plain, kind, { headers })).toBe("false 30");
    vi.restoreAllMocks();
  });
});
