import { inspect } from "node:util";
import { Code, ConnectError, createContextKey } from "@connectrpc/connect";
import {
  abortable,
  afterFunc,
  background,
  current,
  describe as describeTree,
  run,
  sleep,
  todo,
  withCancel,
  withDeadline,
  withoutCancel,
  withSignal,
  withTimeout,
  withValue,
} from "connectrpc-context";
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { deferred, failure, forever } from "../support/calls.js";
import { naming } from "../support/errors.js";

const kName = createContextKey("nobody", { description: "name" });
const DAY = 86_400_000;

test.each([background, todo])("%o never ends and has no values", (root) => {
  const ctx = root();
  expect([ctx.deadline, ctx.remainingMs(), ctx.err, ctx.cause]).toEqual(Array(4).fill(undefined));
  expect(ctx.signal.aborted).toBe(false);
  expect(ctx.value(kName)).toBe("nobody");
  expect(ctx).not.toHaveProperty("cancel");
});

describe("cancel", () => {
  test("goes down and never up or sideways", async () => {
    const root = withCancel(background());
    const [left, right] = [withCancel(root), withCancel(root)];
    const leaf = withValue(withCancel(left), kName, "leaf");
    left.cancel();
    await leaf.done;
    expect(leaf.err).toBeInstanceOf(ConnectError);
    expect([root, left, right, leaf].map((ctx) => ctx.err?.code)).toEqual([
      undefined,
      Code.Canceled,
      undefined,
      Code.Canceled,
    ]);
  });

  test("keeps its first cause and one error, which is the signal's reason", () => {
    const { cancel, ...rest } = withCancel(background());
    expect(() => cancel(rest)).not.toThrow();
    const ctx = withCancel(background());
    const { signal } = ctx;
    ctx.cancel("first");
    ctx.cancel("second");
    expect(ctx.cause).toBe("first");
    expect(signal.reason).toBe(ctx.err);
    expect(() => ctx.throwIfDone()).toThrow(ctx.err);
    expect(withCancel(ctx).cause).toBe("first");
    expect(withCancel(ctx).signal.reason).toBe(ctx.err);
  });

  test("has err as its cause when given none, and keeps a falsy one", () => {
    const [bare, zero] = [withCancel(background()), withCancel(background())];
    bare.cancel();
    zero.cancel(0);
    expect(bare.cause).toBe(bare.err);
    expect(zero.cause).toBe(0);
  });

  test("comes with the end of a `using` block", () => {
    let kept;
    {
      using ctx = withTimeout(background(), 1000);
      kept = ctx;
    }
    expect(kept.err.code).toBe(Code.Canceled);
  });

  test("has reached the whole subtree before any listener runs", () => {
    const root = withCancel(background());
    const leaf = withCancel(withCancel(root));
    root.signal.addEventListener("abort", () => leaf.cancel("listener"));
    root.cancel("root");
    expect(leaf.cause).toBe("root");
  });

  test("does not recurse on depth", () => {
    const root = withCancel(withValue(background(), kName, "top"));
    let leaf = root;
    for (let i = 0; i < 50_000; i++)
      leaf = withTimeout(withValue(leaf, createContextKey(0), i), DAY);
    expect(describeTree(root).split("\n")).toHaveLength(50_001);
    root.cancel("deep");
    expect([leaf.cause, leaf.value(kName)]).toEqual(["deep", "top"]);
  });
});

describe("deadlines", () => {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => void vi.useRealTimers());

  test("end a context on time, with their cause", () => {
    const ctx = withTimeout(background(), 100, { cause: "slow" });
    const { signal } = withCancel(ctx);
    vi.advanceTimersByTime(99);
    expect([signal.aborted, ctx.remainingMs()]).toEqual([false, 1]);
    vi.advanceTimersByTime(1);
    expect([signal.reason.code, ctx.cause]).toEqual([Code.DeadlineExceeded, "slow"]);
    vi.advanceTimersByTime(50);
    expect(ctx.remainingMs()).toBe(0);
  });

  test("never outlive the parent's, and do not move with the wall clock", () => {
    const date = new Date(Date.now() + 100);
    const child = withTimeout(withDeadline(background(), date, { cause: "parent" }), 500, {
      cause: "child",
    });
    vi.setSystemTime(Date.now() + DAY);
    expect([child.deadline, child.remainingMs(), child.err]).toEqual([date, 100, undefined]);
    vi.advanceTimersByTime(100);
    expect(child.cause).toBe("parent");
  });

  test("that passed unobserved come before a later cancel", () => {
    const root = withTimeout(background(), 1000);
    const [above, own] = [withCancel(withTimeout(root, 10)), withTimeout(root, 10)];
    vi.advanceTimersByTime(20);
    own.cancel();
    root.cancel();
    expect([root, above, own].map((ctx) => Code[ctx.err.code])).toEqual([
      "Canceled",
      "DeadlineExceeded",
      "DeadlineExceeded",
    ]);
  });

  test.each([0, -1, -Infinity])("of %d ms have passed", (ms) => {
    expect(withTimeout(background(), ms).signal.reason.code).toBe(Code.DeadlineExceeded);
  });

  test("of Infinity are none", () => {
    expect(withTimeout(background(), Infinity).deadline).toBeUndefined();
  });

  test("reach past 24.8 days", () => {
    const { signal } = withTimeout(background(), 60 * DAY);
    vi.advanceTimersByTime(60 * DAY - 1);
    expect(signal.aborted).toBe(false);
    vi.advanceTimersByTime(1);
    expect(signal.aborted).toBe(true);
  });

  test("have a timer only while someone listens", () => {
    const parent = withTimeout(background(), 1000);
    const child = withTimeout(parent, 100);
    expect([child.err, vi.getTimerCount()]).toEqual([undefined, 0]);
    expect([child.signal.aborted, vi.getTimerCount()]).toEqual([false, 1]);
    parent.cancel();
    expect(vi.getTimerCount()).toBe(0);
  });

  test("sleep waits its time, or until the context ends", async () => {
    const ctx = withTimeout(background(), 100);
    const woke = vi.fn();
    sleep(ctx, 50).then(woke);
    const cut = failure(sleep(ctx, 30 * DAY));
    await vi.advanceTimersByTimeAsync(49);
    expect(woke).not.toHaveBeenCalled();
    await vi.advanceTimersByTimeAsync(1);
    expect(woke).toHaveBeenCalled();
    await vi.advanceTimersByTimeAsync(50);
    expect(await cut).toBe(ctx.err);
    expect(await failure(sleep(ctx, 0))).toBe(ctx.err);
    expect(vi.getTimerCount()).toBe(0);
  });

  test("describe shows the live tree, with keys by name and no value", () => {
    const root = withCancel(background());
    const named = withValue(root, kName, "secret");
    withCancel(withTimeout(named, 50));
    withCancel(root).cancel();
    withCancel(root);
    expect(describeTree(root).split("\n")).toEqual([
      "background.withCancel",
      "  withValue(name).withTimeout [50 ms left]",
      "    withCancel [50 ms left]",
      "  withCancel",
    ]);
    expect(describeTree(named).split("\n")).toHaveLength(3);
    expect(inspect(named, { depth: null })).not.toContain("secret");
  });
});

test("a busy loop sees its deadline", () => {
  const ctx = withValue(withTimeout(background(), 5), kName, "x");
  const { signal } = ctx;
  while (!ctx.err);
  expect(signal.reason.code).toBe(Code.DeadlineExceeded);
});

test("the nearest value counts, even undefined, and outlasts withoutCancel", () => {
  const parent = withTimeout(withValue(withValue(background(), kName, "far"), kName, "near"), 1000);
  const detached = withoutCancel(parent);
  parent.cancel();
  expect([detached.value(kName), detached.err, detached.deadline]).toEqual([
    "near",
    undefined,
    undefined,
  ]);
  expect(withValue(parent, kName, undefined).value(kName)).toBeUndefined();
});

test("withSignal reads a timeout as DeadlineExceeded and anything else as Canceled", async () => {
  const timed = withSignal(background(), AbortSignal.timeout(1));
  await timed.done;
  expect([timed.err.code, timed.cause.name]).toEqual([Code.DeadlineExceeded, "TimeoutError"]);
  expect(withSignal(background(), timed.signal).err.code).toBe(Code.DeadlineExceeded);
  const aborted = withSignal(background(), AbortSignal.abort("why"));
  expect([aborted.err.code, aborted.cause]).toEqual([Code.Canceled, "why"]);
});

test("afterFunc runs once, later, under the context that registered it", async () => {
  const ctx = withCancel(background());
  const mine = withValue(background(), kName, "mine");
  const seen = [];
  const stopLate = run(mine, () => afterFunc(ctx, () => seen.push(current())));
  const stopEarly = afterFunc(ctx, () => seen.push("stopped"));
  expect([stopEarly(), stopEarly()]).toEqual([true, false]);
  ctx.cancel();
  expect([seen.length, stopLate()]).toEqual([0, false]);
  await new Promise((resolve) => afterFunc(ctx, resolve));
  expect(seen).toHaveLength(1);
  expect(seen[0]).toBe(mine);
});

test("abortable settles with the promise or the context, and swallows a late failure", async () => {
  const ctx = withCancel(background());
  expect(await abortable(ctx, Promise.resolve(1))).toBe(1);
  expect(await failure(abortable(ctx, Promise.reject("own")))).toBe("own");
  const late = deferred();
  const waits = [late, forever()].map((promise) => failure(abortable(ctx, promise)));
  ctx.cancel();
  late.reject(new Error("late"));
  expect(await Promise.all(waits)).toEqual([ctx.err, ctx.err]);
  expect(await failure(abortable(ctx, Promise.resolve(1)))).toBe(ctx.err);
});

test("the ambient context follows awaits and stays apart from its neighbours'", async () => {
  const named = (name) =>
    run(withValue(background(), kName, name), async () => {
      await sleep(current(), 1);
      return current().value(kName);
    });
  expect(await Promise.all(["a", "b"].map(named))).toEqual(["a", "b"]);
  expect(current()).toBe(background());
});

test.each([
  ["parent", () => withCancel(undefined)],
  ["parent", () => withValue({}, kName, "x")],
  ["parent", () => withoutCancel(null)],
  ["ms", () => withTimeout(background(), Number.NaN)],
  ["ms", () => withTimeout(background(), "5")],
  ["ms", () => sleep(background(), Number.NaN)],
  ["date", () => withDeadline(background(), new Date("never"))],
  ["date", () => withDeadline(background(), 5)],
  ["key", () => withValue(background(), "name", 1)],
  ["signal", () => withSignal(background(), undefined)],
  ["ctx", () => run(undefined, () => {})],
  ["fn", () => afterFunc(background())],
])("a bad %s throws at once, by name (%#)", (name, fn) => {
  expect(fn).toThrow(naming(name));
});
