import { Code } from "@connectrpc/connect";
import {
  all,
  background,
  createBackgroundTasks,
  current,
  getLogger,
  getRequestId,
  run,
  sleep,
  withCancel,
  withLogger,
  withoutCancel,
  withRequestId,
  withTimeout,
  withValue,
} from "connectrpc-context";
import { kUserCache, kUserId } from "connectrpc-context/keys";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { deferred, everyKind, failure, forever } from "../support/calls.js";
import { naming } from "../support/errors.js";
import { captureLog, isCollected } from "../support/observe.js";
import { hop } from "../support/servers.js";

describe("all", () => {
  test("gives the results in order, each task under an ambient child that ends with it", async () => {
    const parent = withRequestId(withCancel(background()), "id");
    const [id, same, child] = await all(parent, [
      (ctx) => sleep(ctx, 2).then(() => getRequestId()),
      (ctx) => ctx === current(),
      (ctx) => ctx,
    ]);
    expect([id, same, child.err.code, parent.err]).toEqual(["id", true, Code.Canceled, undefined]);
    expect(await all(parent, [])).toEqual([]);
  });

  test.each([new Error("first"), undefined])(
    "throws the first failure, %s, once the rest have settled",
    async (first) => {
      const seen = [];
      const slow = async (ctx) => {
        await ctx.done;
        await sleep(background(), 2);
        seen.push(ctx.cause);
        throw new Error("second");
      };
      expect(await failure(all(background(), [slow, () => Promise.reject(first)]))).toBe(first);
      expect(seen).toEqual([first ?? expect.objectContaining({ code: Code.Canceled })]);
    },
  );

  test("runs at most `limit` at once, and starts none after a failure", async () => {
    let [running, most, started] = [0, 0, 0];
    const task = async (ctx) => {
      if (++started === 6) throw new Error("sixth");
      most = Math.max(most, ++running);
      await sleep(ctx, 1).finally(() => running--);
    };
    expect((await failure(all(background(), Array(20).fill(task), { limit: 2 }))).message).toBe(
      "sixth",
    );
    expect([most, started, running]).toEqual([2, 6, 0]);
  });

  test("starts nothing under a context that is done, and refuses bad arguments", async () => {
    const [ctx, task] = [withTimeout(background(), 0), vi.fn()];
    expect(await failure(all(ctx, [task]))).toBe(ctx.err);
    await expect(all(background(), [Promise.resolve()])).rejects.toThrow(naming("tasks"));
    await expect(all(background(), [task], { limit: 0 })).rejects.toThrow(naming("limit"));
    expect(task).not.toHaveBeenCalled();
  });
});

describe("a background task", () => {
  test("outlives its call, with its values, IDs and logger, and a timeout of its own", async () => {
    const { logger, lines } = captureLog();
    const tasks = createBackgroundTasks({ timeoutMs: 60_000 });
    const work = ({ values }) => {
      const request = current();
      values.set(kUserId, "u1");
      tasks.start(async (ctx) => {
        await request.done;
        getLogger().info({
          user: ctx.value(kUserId),
          live: !ctx.err,
          seconds: Math.round(ctx.remainingMs() / 10_000) * 10,
        });
      });
    };
    const { plain } = await hop(everyKind(work), { server: { logger } });
    await plain.unary({}, { timeoutMs: 5000, headers: { "x-request-id": "id" } });
    await tasks.drain(background());
    expect(lines[1]).toMatchObject({ requestId: "id", user: "u1", live: true, seconds: 60 });
  });

  test("reports to onError, else the logger, else standard error", async () => {
    const stderr = vi.spyOn(console, "error").mockImplementation(() => {});
    onTestFinished(() => stderr.mockRestore());
    const { logger, lines } = captureLog();
    const parent = withLogger(withRequestId(background(), "id"), logger);
    const seen = [];
    const fail = (message) => () => {
      throw new Error(message);
    };
    const hooked = createBackgroundTasks({
      onError: (error, ctx) => seen.push([error.code, getRequestId(), ctx.err]),
    });
    const plain = createBackgroundTasks();
    const broken = createBackgroundTasks({ onError: async () => fail("hook")() });
    hooked.start((ctx) => sleep(ctx, 9000), { parent, timeoutMs: 1 });
    run(parent, () => plain.start(fail("logged")));
    plain.start(fail("printed"));
    broken.start(fail("task"), { parent });
    await Promise.all([hooked, plain, broken].map((tasks) => tasks.drain(background())));
    expect(seen).toEqual([[Code.DeadlineExceeded, "id", undefined]]);
    expect(lines.map((line) => `${line.requestId} ${line.err.message}`)).toEqual([
      "id logged",
      "id task",
      "id hook",
    ]);
    expect(stderr.mock.calls).toMatchObject([
      ["background task failed", { err: { message: "printed" } }],
    ]);
  });

  test("is refused past maxPending, and once draining has begun", async () => {
    const tasks = createBackgroundTasks({ maxPending: 1 });
    const refusal = (code) => expect.objectContaining({ code });
    const gate = deferred();
    tasks.start(() => gate);
    expect(() => tasks.start(forever)).toThrow(refusal(Code.ResourceExhausted));
    gate.resolve();
    await vi.waitFor(() => tasks.start(() => {}));
    await tasks.drain(background());
    expect(() => tasks.start(forever)).toThrow(refusal(Code.Unavailable));
  });

  test("is cancelled, and reported once, when the drain runs out of time", async () => {
    const onError = vi.fn();
    const tasks = createBackgroundTasks({ onError });
    const stopped = deferred();
    tasks.start((ctx) => sleep(ctx, 9000).finally(() => stopped.resolve(ctx.cause)));
    tasks.start(forever);
    await tasks.drain(withTimeout(background(), 5, { cause: "grace is over" }));
    expect(onError).toHaveBeenCalledTimes(2);
    expect(await stopped).toBe("grace is over");
    await tasks.drain(withTimeout(background(), 5));
    expect(onError.mock.calls.map(([error]) => error.code)).toEqual([Code.Canceled, Code.Canceled]);
  });
});

describe.each([
  ["a background task", (tasks, parent, fn) => tasks.start(fn, { parent })],
  ["work under withoutCancel", (_, parent, fn) => setImmediate(fn, withoutCancel(parent))],
])("%s that starts its successor", (_, start) => {
  /** Runs the rounds, each with a cache of its own, and gives the context of the last. */
  function chain(rounds, onRound = () => {}) {
    const [tasks, last] = [createBackgroundTasks(), deferred()];
    const round = (left) => (ctx) => {
      onRound(ctx);
      if (left === 0) last.resolve(ctx);
      else start(tasks, withValue(ctx, kUserCache, new Map()), round(left - 1));
    };
    start(tasks, withValue(background(), kUserId, "u1"), round(rounds));
    return last;
  }

  test("keeps the values, but no earlier context or replaced value", async () => {
    const refs = [];
    const note = (ctx) => refs.push([ctx, ctx.value(kUserCache) ?? {}].map((o) => new WeakRef(o)));
    const last = await chain(5, note);
    expect(await Promise.all(refs[2].map(isCollected))).toEqual([true, true]);
    expect(last.value(kUserId)).toBe("u1");
  });

  test("does not grow", async () => {
    const heap = () => gc() ?? process.memoryUsage().heapUsed;
    await chain(2000);
    const before = heap();
    const last = await chain(20_000);
    expect(heap() - before).toBeLessThan(500_000);
    expect(last.value(kUserId)).toBe("u1");
  });
});
