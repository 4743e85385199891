import { execFile, spawn } from "node:child_process";
import { getEventListeners, once } from "node:events";
import http from "node:http";
import net from "node:net";
import timers from "node:timers/promises";
import { promisify } from "node:util";
import {
  abortable,
  afterFunc,
  background,
  describe as describeTree,
  sleep,
  withCancel,
  withSignal,
  withTimeout,
} from "connectrpc-context";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { failure } from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { isCollected } from "../support/observe.js";
import { listen } from "../support/servers.js";

describe("the signal stops", () => {
  test("fetch", async () => {
    const ctx = withCancel(background());
    const url = await listen(http.createServer(() => ctx.cancel()));
    expect(await failure(fetch(url, { signal: ctx.signal }))).toBe(ctx.err);
  });

  test("net.connect", async () => {
    const ctx = withCancel(background());
    const { port } = new URL(await listen(net.createServer(() => ctx.cancel())));
    const [error] = await once(
      net.connect({ host: "127.0.0.1", port, signal: ctx.signal }),
      "error",
    );
    expect(error.cause).toBe(ctx.err);
  });

  test("a timer", async () => {
    const ctx = withTimeout(background(), 5);
    expect((await failure(timers.setTimeout(60_000, 0, { signal: ctx.signal }))).cause).toBe(
      ctx.err,
    );
  });

  test("a child process", async () => {
    const { signal } = withTimeout(background(), 20);
    const child = spawn(process.execPath, ["-e", "setTimeout(() => {}, 15000)"], { signal });
    child.on("error", () => {});
    expect(await new Promise((resolve) => child.on("exit", (_, by) => resolve(by)))).toBe(
      "SIGTERM",
    );
  });
});

describe("the process", () => {
  const output = async (code) => {
    const script = `import * as c from "connectrpc-context"; const root = c.background(); ${code}; console.log("end")`;
    const args = ["--input-type=module", "-e", script];
    return (await promisify(execFile)(process.execPath, args, { timeout: 15_000 })).stdout;
  };

  test.each([
    "c.withTimeout(root, 1e6).signal",
    "c.withTimeout(c.withCancel(root), 1e6)",
    "c.afterFunc(c.withTimeout(root, 1e6), () => {})",
    "await c.abortable(c.withTimeout(root, 1e6), Promise.resolve())",
    "await c.sleep(c.withTimeout(root, 1e6), 1)",
    "const ctx = c.withCancel(c.withTimeout(root, 1e6)); ctx.done; ctx.cancel()",
  ])("exits after %s", async (code) => {
    expect(await output(code)).toBe("end\n");
  });

  test.each([
    "await c.withCancel(c.withTimeout(root, 30)).done",
    "await c.sleep(root, 30)",
    "await c.abortable(c.withTimeout(root, 30), new Promise(() => {})).catch(() => {})",
  ])("lives through %s", async (code) => {
    expect(await output(code)).toBe("end\n");
  });
});

describe("a long-lived parent keeps nothing", () => {
  // In a function of its own, or the suspended test would hold the context in a register.
  const cancelWeakly = (ref) => ref.deref().cancel();

  test("of a cancelled child, nor, as more come, of an expired one that nobody looked at", async () => {
    const clock = manualClock();
    const parent = withCancel(background());
    const cancelled = new WeakRef(withCancel(parent));
    const live = new WeakRef(withCancel(parent));
    const expired = new WeakRef(withTimeout(parent, 1));
    cancelWeakly(cancelled);
    expect([await isCollected(cancelled), vi.getTimerCount()]).toEqual([true, 0]);
    await clock.advance(1);
    for (let i = 0; i < 64; i++) withCancel(parent).cancel();
    expect([await isCollected(expired), await isCollected(live)]).toEqual([true, false]);
    expect(parent.err).toBeUndefined();
  });

  test("of a burst of forgotten children, once as many others have come and gone", async () => {
    const clock = manualClock();
    const parent = withCancel(background());
    const burst = Array.from({ length: 5000 }, () => new WeakRef(withTimeout(parent, 10)));
    const { signal } = withTimeout(parent, 20);
    await clock.advance(10);
    for (let i = 0; i < burst.length; i++) withCancel(parent).cancel();
    await isCollected(burst[0]);
    expect([burst.filter((ref) => ref.deref()).length, signal.aborted]).toEqual([0, false]);
    parent.cancel();
    expect(signal.aborted).toBe(true);
  });

  test("of a finished wait", async () => {
    const parent = withCancel(background());
    const result = new WeakRef(await abortable(parent, Promise.resolve({})));
    const callback = new WeakRef(() => {});
    afterFunc(parent, callback.deref())();
    await sleep(parent, 1);
    expect([await isCollected(result), await isCollected(callback)]).toEqual([true, true]);
    expect(describeTree(parent)).toBe("background.withCancel");
  });

  test("and nor does a signal", async () => {
    const { signal } = new AbortController();
    const child = new WeakRef(withSignal(background(), signal));
    cancelWeakly(child);
    expect([await isCollected(child), getEventListeners(signal, "abort")]).toEqual([true, []]);
  });
});

test("a fan-out raises no listener warning", async () => {
  const warned = vi.fn();
  process.on("warning", warned);
  onTestFinished(() => void process.off("warning", warned));
  const source = new AbortController();
  const children = Array.from({ length: 100 }, () => withSignal(background(), source.signal));
  const { signal } = children[0];
  const waits = children.map(() => failure(timers.setTimeout(60_000, 0, { signal })));
  source.abort();
  await Promise.all(waits);
  await timers.setImmediate();
  expect(children.filter((child) => !child.err)).toEqual([]);
  expect(warned).not.toHaveBeenCalled();
});
