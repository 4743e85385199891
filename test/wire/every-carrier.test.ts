// The manual's limits and its "as without the option", on drawn input for each carrier.
import {
  background,
  current,
  getBaggage,
  getRequestId,
  getTraceId,
  run,
  withTimeout,
} from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { codeOf } from "../support/calls.js";
import { CLIENTS, SERVERS } from "../support/carriers.js";
import { manualClock } from "../support/clock.js";
import { SPAN_ID, TRACE_ID } from "../support/observe.js";

const LONGEST_MS = 2 ** 31 - 1;
const UNIT_MS = { H: 3_600_000, M: 60_000, S: 1000, m: 1 };
const msOf = (text) => Number.parseInt(text, 10) * UNIT_MS[text.at(-1)];
const check = (arbitrary, test, examples = []) =>
  fc.assert(fc.asyncProperty(arbitrary, test), { seed: 35, numRuns: 30, examples });
const echo = (headers) => JSON.stringify(headers);

/** From a minute to 300 years, with a fraction. */
const timeouts = fc.integer({ min: 48, max: 130 }).map((tenths) => 10 ** (tenths / 10) + 0.5);

describe.each(Object.keys(CLIENTS))("the timeout that %s sends", (name) => {
  test("is what is left less the reserve, rounded down, and 24.8 days at most", async () => {
    const call = await CLIENTS[name](echo, { reserveMs: 20 });
    await call();
    manualClock();
    const property = async (ms) => {
      using ctx = withTimeout(background(), ms);
      const sent = msOf(JSON.parse(await run(ctx, call))["grpc-timeout"]);
      const most = Math.min(ms - 20, LONGEST_MS);
      // Eight digits of milliseconds are the most that the header holds.
      expect([sent <= most, most - sent < (most < 1e8 ? 1 : 1000)]).toEqual([true, true]);
    };
    await check(timeouts, property, [[30 * 86_400_000], [LONGEST_MS + 21], [1e8 + 20]]);
  });

  test("is the default one only where the context has none", async () => {
    const call = await CLIENTS[name](echo, { defaultTimeoutMs: 70_000 });
    await call();
    manualClock();
    const sent = async (ms) =>
      msOf(JSON.parse(await run(withTimeout(background(), ms), call))["grpc-timeout"]);
    expect([await sent(Infinity), await sent(90_000)]).toEqual([70_000, 90_000]);
  });

  test("is not under a millisecond: the call fails unsent, and a message has no time", async () => {
    const arrived = [];
    const call = await CLIENTS[name]((headers) => void arrived.push(headers["grpc-timeout"]));
    manualClock();
    const code = await codeOf(run(withTimeout(background(), 0.9), call));
    expect([code, arrived]).toEqual(
      name === "injectHeaders" ? ["OK", ["0m"]] : ["DeadlineExceeded", []],
    );
  });
});

const limits = fc.option(fc.integer({ min: 60_000, max: 99_999_999 }), { nil: undefined });

test.each(Object.keys(SERVERS))(
  "under %s, a call has its caller's time, else the default, and maxTimeoutMs at most",
  async (name) => {
    let now;
    const send = await SERVERS[name](() => `${current().remainingMs() ?? Infinity}`, {
      defaultTimeoutMs: () => now.defaultMs,
      maxTimeoutMs: () => now.maxMs,
    });
    manualClock();
    await check(fc.record({ sentMs: limits, defaultMs: limits, maxMs: limits }), async (drawn) => {
      now = drawn;
      const { sentMs, defaultMs = Infinity, maxMs = Infinity } = drawn;
      const { text } = await send(sentMs ? { "grpc-timeout": `${sentMs}m` } : {});
      expect(Number(text)).toBe(Math.min(sentMs ?? defaultMs, maxMs));
    });
  },
);

const listOf = (count, member) => Array.from({ length: count }, (_, i) => member(i)).join(",");
const idHeaders = fc.record(
  {
    "x-request-id": fc.constantFrom("id", "x".repeat(128), "x".repeat(129), "two words"),
    traceparent: fc.constantFrom("00", "01", "zz").map((f) => `00-${TRACE_ID}-${SPAN_ID}-${f}`),
    tracestate: fc.integer({ min: 1, max: 40 }).map((n) => listOf(n, (i) => `k${i}=v`)),
    baggage: fc
      .tuple(fc.integer({ min: 1, max: 200 }), fc.constantFrom("v", "%C3%A9", "v".repeat(50)))
      .map(([n, value]) => listOf(n, (i) => `k${i}=${value}`)),
  },
  { requiredKeys: [] },
);

/** What a handler saw and its callee got, without the IDs that are drawn anew for each call. */
async function relayOf(server, client, options) {
  const call = await CLIENTS[client](echo, { ...options, sendIds: true });
  const work = async () =>
    JSON.stringify([getRequestId(), getTraceId(), getBaggage().size, JSON.parse(await call())]);
  const send = await SERVERS[server](work, options);
  return async (headers) => {
    const [requestId, traceId, members, got] = JSON.parse((await send(headers)).text);
    const [, sentTraceId, , flags] = got.traceparent.split("-");
    expect([got["x-request-id"], sentTraceId]).toEqual([requestId, traceId]);
    const kept = [requestId === headers["x-request-id"], traceId === TRACE_ID];
    return { kept, flags, members, tracestate: got.tracestate, baggage: got.baggage };
  };
}

describe.each(Object.keys(SERVERS))("from %s", (server) => {
  test.each(Object.keys(CLIENTS))(
    "to %s, the IDs keep their limits, and with no SDK travel as they do without telemetry",
    async (client) => {
      const plain = await relayOf(server, client, {});
      const traced = await relayOf(server, client, { telemetry: openTelemetry() });
      await check(idHeaders, async (headers) => {
        const seen = await plain(headers);
        expect(await traced(headers)).toEqual(seen);
        const { tracestate = "", baggage = "", kept } = seen;
        expect(tracestate.split(",").length).toBeLessThanOrEqual(32);
        expect([baggage.split(",").length <= 180, baggage.length <= 8192]).toEqual([true, true]);
        expect([!!baggage, (headers.baggage ?? "").startsWith(baggage)]).toEqual([
          !!headers.baggage,
          true,
        ]);
        expect(kept).toEqual([
          /^\S{1,128}$/.test(headers["x-request-id"] ?? ""),
          /-0.$/.test(headers.traceparent),
        ]);
      });
    },
  );
});

test.each([undefined, null, {}])("a message whose headers are %j gets new IDs", async (headers) => {
  const send = await SERVERS.extractHeaders(() => `${getRequestId()?.length}`);
  expect(await send(headers)).toEqual({ code: "OK", text: "36" });
});
