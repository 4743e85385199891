// A cut ends no process, and every other error does what it did.
import { execFile } from "node:child_process";
import { current } from "connectrpc-context";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { SERVERS } from "../support/carriers.js";
import { until } from "../support/clock.js";

function runService(name, { mode = "throw", listener = "", env } = {}) {
  const args = [`--unhandled-rejections=${mode}`, "test/lifecycle/crashing-service.js"];
  return new Promise((resolve) =>
    execFile(
      process.execPath,
      [...args, name, listener],
      { env: { ...process.env, ...env } },
      (error, stdout, stderr) => resolve({ status: error?.code ?? 0, stdout, stderr }),
    ),
  );
}

const SET_UPS = [
  {},
  ...["strict", "warn", "warn-with-error-code", "none"].map((mode) => ({ mode })),
  ...["unhandledRejection", "uncaughtException"].map((listener) => ({ listener })),
];

test.concurrent.for([
  ...SET_UPS.map((setUp) => ["a fan-out", setUp]),
  ["a wrapped error", {}],
  ["a Promise.any", {}],
  ["a piped body", { listener: "uncaughtException" }],
  ["a grpc-js stream", {}],
  ["a grpc-js handler", {}],
  ["a call that runs out of its caller's time", {}],
])("a cut of %s gives one warning, with %j", async ([name, setUp], { expect }) => {
  const { status, stdout, stderr } = await runService(name, setUp);
  expect([status, stdout, stderr.match(/shield\(\)/g)]).toEqual([0, "alive\n", ["shield()"]]);
});

test.concurrent.for([
  ...SET_UPS.map((setUp) => ["a rejection", setUp]),
  ["an error event", {}],
  ["a timeout of its own", {}],
])("%s does after a cut what it does before, with %j", async ([name, setUp], { expect }) => {
  const seen = async (env) => {
    const { status, stdout, stderr } = await runService(name, { ...setUp, env });
    return [status, stdout, /a bug|deadline/.test(stderr)];
  };
  expect(await seen({ AFTER_A_CUT: "1" })).toEqual(await seen());
});

test("a cut does not hide a bug that is reported with it", async () => {
  const { status, stderr } = await runService("a Promise.any with a bug in it");
  expect([status, stderr]).toEqual([1, expect.stringContaining("a bug")]);
});

test("a plain route's crash is on standard error, with its stack", async () => {
  expect((await runService("a crash")).stderr).toMatch(/SyntaxError.*crashing-service\.js/s);
});

describe.each(["Connect", "contextMiddleware"])("under %s", (server) => {
  function printed() {
    const spy = vi.spyOn(console, "error").mockImplementation(() => {});
    onTestFinished(() => spy.mockRestore());
    return () => spy.mock.calls.map(([, { err }]) => err.message);
  }
  const crash = () => Promise.reject(new Error("a bug"));

  test.each([
    [{}, ["a bug"]],
    [{ onCallEnd() {} }, []],
  ])("a crash with %o prints %j", async (options, lines) => {
    const seen = printed();
    const { code, text } = await (await SERVERS[server](crash, options))({});
    expect([code, text.includes("a bug"), seen()]).toEqual(["Internal", false, lines]);
  });

  test("a crash after a cut is printed too", async () => {
    const [seen, caller] = [printed(), new AbortController()];
    const send = await SERVERS[server](() => caller.abort() ?? current().done.then(crash));
    await send({}, caller.signal);
    await until(() => seen().length);
    expect(seen()).toEqual(["a bug"]);
  });
});
