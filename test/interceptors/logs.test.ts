import { Code, ConnectError } from "@connectrpc/connect";
import {
  background,
  createAdmissionInterceptor,
  createClientInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  getLogger,
  logFields,
  run,
  sleep,
  withCancel,
  withLogger,
  withRequestId,
  withTimeout,
  withValue,
} from "connectrpc-context";
import * as keys from "connectrpc-context/keys";
import { recordArrival } from "connectrpc-context/node";
import { expect, test } from "vitest";
import { call, codeOf, deferred, everyKind, forever, KINDS } from "../support/calls.js";
import { expiring, manualClock, until } from "../support/clock.js";
import { captureLog, TRACE_ID, TRACEPARENT } from "../support/observe.js";
import { hop } from "../support/servers.js";

const headers = { "x-request-id": "id", traceparent: TRACEPARENT };
const ids = { requestId: "id", traceId: TRACE_ID, spanId: expect.stringMatching(/^[\da-f]{16}$/) };

test.each(KINDS)(
  "%s: each side writes one line, and onCallEnd gets the same record",
  async (kind) => {
    const { logger, lines } = captureLog();
    const records = [];
    const options = { logger, onCallEnd: (record) => records.push(record) };
    const { client, url } = await hop(
      everyKind(() => ""),
      { server: options, client: options, contextValues: recordArrival },
    );
    await call(client, kind, { headers, timeoutMs: 9000 });
    const method = expect.stringMatching(new RegExp(`^probe.v1.ProbeService/${kind}$`, "i"));
    const ended = { code: "ok", endReason: "completed", durationMs: expect.any(Number) };
    const common = { ...ids, ...ended, method, timeoutMs: 9000 };
    expect(records).toEqual([
      { ...common, side: "server", peer: expect.stringMatching(/^127\.0\.0\.1:\d+$/) },
      { ...common, side: "client", peer: new URL(url).host },
    ]);
    expect(lines).toMatchObject(
      JSON.parse(JSON.stringify(records)).map((record) => ({ ...record, level: "info" })),
    );
  },
);

test("the code chooses the level", async () => {
  const { logger, lines } = captureLog();
  const { plain } = await hop(
    everyKind((_, code) => Promise.reject(new ConnectError("why", +code))),
    { server: { logger } },
  );
  for (let code = 1; code <= 16; code++) await codeOf(plain.unary({ text: `${code}` }));
  const at = (level) =>
    lines
      .filter((line) => line.level === level)
      .map((line) => line.code)
      .join(" ");
  expect(at("info")).toBe("canceled invalid_argument not_found already_exists unauthenticated");
  expect(at("warn")).toBe(
    "deadline_exceeded permission_denied resource_exhausted failed_precondition aborted out_of_range unavailable",
  );
  expect(at("error")).toBe("unknown unimplemented internal data_loss");
});

test("a crash is logged with its stack and cause, and without bodies or tokens", async () => {
  const { logger, lines, raw } = captureLog();
  function crash(hctx, text) {
    hctx.values.set(keys.kUserToken, "secret").set(keys.kUserId, "u1");
    throw Object.assign(new RangeError("boom", { cause: new Error("root") }), { request: text });
  }
  const { client } = await hop(everyKind(crash), {
    wire: "connect/2",
    server: { logger },
    client: { logger },
  });
  await codeOf(client.get({ text: "secret" }, { headers: { authorization: "secret" } }));
  expect(lines[0]).toMatchObject({
    level: "error",
    code: "internal",
    userId: "u1",
    err: { type: "RangeError" },
  });
  expect(lines[0].err.stack).toMatch(/boom\n\s+at crash .*root/s);
  expect(raw.join()).not.toMatch(/secret|message=/);
});

test.each([
  ["a text", "a text"],
  [{ message: "no rows", token: "secret" }, "no rows"],
  [{ token: "secret" }, "no Error"],
])("a crash with %j, which is no Error, is logged as %j alone", async (thrown, message) => {
  const { logger, lines, raw } = captureLog();
  const { plain } = await hop(
    everyKind(() => Promise.reject(thrown)),
    { server: { logger } },
  );
  expect(await codeOf(plain.unary({}))).toBe("Internal");
  expect(lines[0].err.message).toContain(message);
  expect(raw.join()).not.toContain("secret");
});

test.each(KINDS)("%s: getLogger writes the IDs once on every line, at any depth", async (kind) => {
  const { logger, lines, raw } = captureLog();
  async function work() {
    getLogger().info("top");
    using child = withTimeout(withLogger(current(), getLogger().child({ step: 2 })), 60_000);
    await run(child, () => sleep(child, 1).then(() => getLogger().warn("deep")));
  }
  const { plain } = await hop(everyKind(work), { server: { logger } });
  await call(plain, kind, { headers });
  expect(lines).toMatchObject([{ ...ids, msg: "top" }, { ...ids, msg: "deep", step: 2 }, ids]);
  expect(raw.map((line) => line.match(/requestId/g).length)).toEqual([1, 1, 1]);
});

test("with logFields as a mixin, a call's line never has the fields of whoever ended it", async () => {
  const { logger, lines } = captureLog({ mixin: () => logFields() });
  const entered = deferred();
  const work = () => logger.info("plain") ?? entered.resolve() ?? forever();
  const base = withCancel(background());
  const { plain } = await hop(everyKind(work), { server: { logger, base } });
  const code = codeOf(plain.unary({}, { headers }));
  await entered;
  run(withValue(background(), keys.kUserId, "other"), base.cancel);
  await code;
  expect(lines).toMatchObject([
    { ...ids, msg: "plain" },
    { ...ids, code: "unavailable" },
  ]);
  expect(lines[1].userId).toBeUndefined();
});

test("logFields has what is set, and never the token", () => {
  expect(logFields()).toStrictEqual({});
  let ctx = withRequestId(background(), "id");
  for (const [name, key] of Object.entries(keys)) ctx = withValue(ctx, key, name);
  expect(logFields(ctx)).toStrictEqual({
    requestId: "id",
    userId: "kUserId",
    tag: "kTag",
    stack: "kStack",
  });
});

test("getLogger is silent with no logger, and finds the one on base", async () => {
  expect(getLogger().child({}).fatal("nothing")).toBeUndefined();
  const { logger, lines } = captureLog();
  const interceptors = [createServerInterceptor({ base: withLogger(background(), logger) })];
  const { plain } = await hop(
    everyKind(() => getLogger().info("hello")),
    { interceptors },
  );
  await plain.unary({}, { headers });
  expect(lines).toMatchObject([{ ...ids, msg: "hello" }]);
});

test("a handler that stops because its context ended gets no second line", async () => {
  const { logger, lines } = captureLog();
  const [entered, stopped] = [deferred(), deferred()];
  const work = () => entered.resolve() ?? sleep(current(), 9000).finally(stopped.resolve);
  const { client } = await hop(everyKind(work), { server: { logger, maxTimeoutMs: 5000 } });
  await Promise.all([codeOf(expiring(() => client.unary({}), entered)), stopped]);
  expect(lines).toMatchObject([{ level: "warn", code: "deadline_exceeded" }]);
});

test("nor does one whose ORM wraps the context's error", async () => {
  const { logger, lines } = captureLog();
  const [entered, outcome] = [deferred(), deferred()];
  const base = withCancel(background());
  const work = () => entered.resolve(current()) ?? outcome;
  const { plain } = await hop(everyKind(work), { server: { logger, base } });
  const code = codeOf(plain.unary({}));
  const ctx = await entered;
  base.cancel();
  outcome.reject(new Error("Failed query", { cause: ctx.err }));
  await code;
  expect(lines).toMatchObject([{ code: "unavailable" }]);
});

const explode = () => JSON.parse("{");

test.each([
  ["a logger", { logger: { child: explode, info: explode, warn: explode, error: explode } }],
  ["a hook", { onCallEnd: explode }],
  ["an async hook", { onCallEnd: async () => explode() }],
])("%s that throws changes no result", async (_, options) => {
  const work = (_, text) => (text ? Promise.reject(new ConnectError("", Code.NotFound)) : "fine");
  const { client } = await hop(everyKind(work), { server: options, client: options });
  for (const kind of KINDS) {
    expect([await call(client, kind), await codeOf(call(client, kind, {}, "fail"))]).toEqual([
      "fine",
      "NotFound",
    ]);
  }
});

test("a record has the time that the call took", async () => {
  const durations = [];
  const onCallEnd = ({ durationMs }) => durations.push(durationMs);
  const options = { wire: "memory", server: { onCallEnd }, client: { onCallEnd } };
  const work = () => sleep(current(), 1234);
  const { client } = await hop(everyKind(work), options);
  await expiring(() => client.unary({}));
  expect(durations).toEqual([1234, 1234]);
});

test.each([
  ["before", [1, 2, 3]],
  ["after", [3]],
])(
  "with retry %s the client interceptor, the records have the attempts %j",
  async (order, attempts) => {
    const { logger, lines } = captureLog();
    const { clientWith } = await hop(
      everyKind(() => Promise.reject(new ConnectError("", Code.Unavailable))),
    );
    const chain = [
      createRetryInterceptor({ initialBackoffMs: 0 }),
      createClientInterceptor({ logger }),
    ];
    await codeOf(clientWith(...(order === "before" ? chain : chain.reverse())).get({}));
    expect(lines).toMatchObject(attempts.map((attempt) => ({ attempt, endReason: "completed" })));
  },
);

test("a line has the wait in admission, also of a call that left, and why the call ended", async () => {
  const { logger, lines } = captureLog();
  let arrived = 0;
  const interceptors = [
    createServerInterceptor({ logger }),
    (next) => (req) => ++arrived && next(req),
    createAdmissionInterceptor({ maxConcurrency: 1 }),
  ];
  const gate = deferred();
  const { plain } = await hop(
    everyKind(() => gate),
    { wire: "memory", interceptors },
  );
  const clock = manualClock();
  const leaving = new AbortController();
  const codes = [{}, {}, { signal: leaving.signal }].map((options) =>
    codeOf(plain.unary({}, options)),
  );
  await until(() => arrived === 3);
  await clock.advance(30);
  leaving.abort();
  await clock.advance(70);
  gate.resolve();
  await Promise.all(codes);
  expect(lines.map(({ queuedMs, endReason }) => `${queuedMs} ${endReason}`)).toEqual([
    "30 canceled",
    "0 completed",
    "100 completed",
  ]);
});
