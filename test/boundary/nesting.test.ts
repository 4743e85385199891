// A request has one context, however many carriers it meets.
import { createContextKey } from "@connectrpc/connect";
import {
  background,
  contextHandler,
  current,
  getBaggage,
  getRequestId,
  getTraceId,
  run,
  withBaggage,
  withCancel,
  withoutCancel,
  withValue,
} from "connectrpc-context";
import { kDb, kUserId } from "connectrpc-context/keys";
import { openTelemetry } from "connectrpc-context/otel";
import { describe, expect, test } from "vitest";
import { deferred, stuck } from "../support/calls.js";
import { NESTINGS } from "../support/nestings.js";
import { TRACE_ID, TRACEPARENT } from "../support/observe.js";
import { registerSdk } from "../support/otel.js";

const kRegion = createContextKey(undefined);
const seconds = () => Math.round(current().remainingMs() / 1000);

describe.each(Object.entries(NESTINGS))("%s", (_, nest) => {
  test.each([current, () => withoutCancel(current())])(
    "keep the IDs, the baggage and the verified user (%#)",
    async (parent) => {
      let before;
      const ids = () => [getRequestId(), getTraceId()];
      function login(next) {
        before = ids();
        return run(withValue(withBaggage(parent(), "a", "own"), kUserId, "verified"), next);
      }
      const values = () => [kUserId, kDb, kRegion].map((key) => current().value(key));
      const work = () => JSON.stringify([ids(), [...getBaggage()], values(), seconds()]);
      const base = withValue(withValue(background(), kDb, "outer"), kRegion, "outer");
      const inner = {
        trust: true,
        propagate: { "x-user": kUserId },
        base: withValue(background(), kDb, "inner"),
      };
      const send = await nest(work, [{ base, maxTimeoutMs: 100_000 }, inner], login);
      const { text } = await send({ "x-user": "claimed", baggage: "a=claimed,b=2" });
      expect(JSON.parse(text)).toEqual([
        before,
        [
          ["a", "own"],
          ["b", "2"],
        ],
        ["verified", "inner", "outer"],
        100,
      ]);
    },
  );

  test.each([
    [100_000, 200_000],
    [200_000, 100_000],
    [undefined, 100_000],
  ])("with limits of %s and %s ms have the shorter", async (...limits) => {
    const send = await nest(
      () => `${seconds()}`,
      limits.map((maxTimeoutMs) => ({ maxTimeoutMs })),
    );
    expect((await send({})).text).toBe("100");
  });

  test("do not take the values of another request that is ambient", async () => {
    const waiting = [];
    const batching = (next) =>
      new Promise((resolve) => {
        if (waiting.push(() => resolve(next())) < 2) return;
        run(withValue(current(), kUserId, getRequestId()), () => waiting.map((go) => go()));
      });
    const send = await nest(
      () => `${getRequestId()} ${current().value(kUserId)}`,
      [{}, {}],
      batching,
    );
    const first = send({ "x-request-id": "one" });
    await expect.poll(() => waiting).toHaveLength(1);
    const answers = await Promise.all([first, send({ "x-request-id": "two" })]);
    expect(answers.map(({ text }) => text)).toEqual(["one undefined", "two two"]);
  });

  test.each(["caller", "base"])("end together when the %s does", async (who) => {
    const [{ entered, work }, base, caller] = [
      stuck(),
      withCancel(background()),
      new AbortController(),
    ];
    const records = [deferred(), deferred()];
    const [outer, inner] = records.map(({ resolve }) => ({ onCallEnd: resolve }));
    const send = await nest(work, [{ ...outer, base }, inner]);
    void send({}, caller.signal);
    const { done } = await entered;
    if (who === "base") base.cancel();
    else caller.abort();
    await done;
    const reason = who === "base" ? "shutdown" : "canceled";
    expect((await Promise.all(records)).map(({ endReason }) => endReason)).toEqual([
      reason,
      reason,
    ]);
  });

  test.each([
    [true, true],
    [true, false],
    [false, true],
  ])("with telemetry on the outer: %s, and the inner: %s, stay in the trace", async (...has) => {
    registerSdk();
    const options = has.map((is) => ({ telemetry: is ? openTelemetry() : undefined }));
    const ask = async (outer) =>
      (
        await (
          await nest(() => getTraceId(), [{ ...options[0], ...outer }, options[1]])
        )({ traceparent: TRACEPARENT })
      ).text;
    expect([await ask({}), await ask({ trust: false })]).toEqual([
      TRACE_ID,
      expect.not.stringMatching(TRACE_ID),
    ]);
  });
});

test("a handler that is offered a request after another has answered gives it a new context", async () => {
  const handlerFor = (maxTimeoutMs) =>
    contextHandler(() => new Response(`${seconds()}`), { maxTimeoutMs });
  const request = new Request("http://127.0.0.1/");
  const texts = [];
  for (const ms of [100_000, 200_000]) texts.push(await (await handlerFor(ms)(request)).text());
  expect(texts).toEqual(["100", "200"]);
});
