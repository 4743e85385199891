import { createContextKey } from "@connectrpc/connect";
import {
  background,
  callOptions,
  createServerInterceptor,
  current,
  getBaggage,
  getRequestId,
  getSpanId,
  getTraceId,
  withBaggage,
  withRequestId,
  withTimeout,
  withTraceId,
  withValue,
} from "connectrpc-context";
import { kUserToken } from "connectrpc-context/keys";
import { describe, expect, test } from "vitest";
import { call, everyKind, failure, KINDS } from "../support/calls.js";
import { naming } from "../support/errors.js";
import { SPAN_ID, TRACE_ID, TRACEPARENT, UUID } from "../support/observe.js";
import { headerEcho, relay } from "../support/relay.js";
import { hop } from "../support/servers.js";

const kTenant = createContextKey(undefined, { description: "tenant" });
const propagate = { "X-Tenant-Id": kTenant };
const parent = ["traceparent", TRACEPARENT];

test.each(KINDS)("%s: IDs, baggage and listed values cross three hops", async (kind) => {
  const options = { server: { propagate, trust: true }, client: { propagate } };
  const spans = new Set();
  const seen = () =>
    [getRequestId(), getTraceId(), getBaggage().get("name"), current().value(kTenant)].join();
  let next = await hop(
    everyKind(() => spans.add(getSpanId()) && seen()),
    options,
  );
  for (let i = 0; i < 2; i++) {
    const { client } = next;
    next = await hop(
      everyKind(() => spans.add(getSpanId()) && call(client, kind)),
      options,
    );
  }
  let ctx = withTraceId(withRequestId(background(), "id"), TRACE_ID);
  ctx = withValue(withBaggage(ctx, "name", "Zoë; 世界+1"), kTenant, "acme");
  expect(await call(next.client, kind, callOptions(ctx))).toBe(`id,${TRACE_ID},Zoë; 世界+1,acme`);
  expect(spans.size).toBe(3);
});

describe("the request ID", () => {
  test.each([[["abc"]], [[" abc\t"]], [["abc", "abc"]], [["", "abc"]], [["abc", ""]]])(
    "is kept from %j",
    async (values) => {
      const send = await relay();
      expect((await send(...values.map((value) => ["X-REQUEST-ID", value])))["x-request-id"]).toBe(
        "abc",
      );
    },
  );

  test.each([[[""]], [["a b"]], [["é"]], [["x".repeat(129)]], [["a", "b"]]])(
    "is replaced for %j",
    async (values) => {
      const send = await relay();
      expect(
        (await send(...values.map((value) => ["x-request-id", value])))["x-request-id"],
      ).toMatch(UUID);
    },
  );

  test("can have another header and another maker", async () => {
    const options = { requestIdHeader: "X-Correlation-Id", generateRequestId: () => "made" };
    const send = await relay({ server: options, client: options });
    const long = "x".repeat(128);
    expect((await send(["x-correlation-id", long]))["x-correlation-id"]).toBe(long);
    const sent = await send(["x-request-id", "other"]);
    expect([sent["x-correlation-id"], sent["x-request-id"]]).toEqual(["made", undefined]);
  });
});

describe("traceparent", () => {
  const ids = `${TRACE_ID}-${SPAN_ID}`;

  test.each([
    [[`00-${ids}-01`], "01"],
    [[`\t00-${ids}-00 `], "00"],
    [[`00-${ids}-03`], "03"],
    [[`00-${ids}-fe`], "02"],
    [[`cc-${ids}-01-more`], "01"],
    [[TRACEPARENT, TRACEPARENT], "01"],
  ])("%j goes on with a new span and the flags %s", async (values, flags) => {
    const send = await relay();
    const { traceparent } = await send(...values.map((value) => ["TraceParent", value]));
    expect(traceparent).toMatch(new RegExp(`^00-${TRACE_ID}-(?!${SPAN_ID})[\\da-f]{16}-${flags}$`));
  });

  test.each([
    [[`ff-${ids}-01`]],
    [[`00-${ids}-01-more`]],
    [[`cc-${ids}-01.`]],
    [[`00-${ids}-1`]],
    [[TRACEPARENT.toUpperCase()]],
    [[`00-${"0".repeat(32)}-${SPAN_ID}-01`]],
    [[`00-${TRACE_ID}-${"0".repeat(16)}-01`]],
    [[TRACEPARENT, `00-${"1".repeat(32)}-${SPAN_ID}-01`]],
  ])("%j starts a new trace, without the old state", async (values) => {
    const send = await relay();
    const sent = await send(...values.map((value) => ["traceparent", value]), [
      "tracestate",
      "a=1",
    ]);
    expect(sent.traceparent).toMatch(
      new RegExp(`^00-(?!${TRACE_ID}|0{32}|1{32})[\\da-f]{32}-[\\da-f]{16}-01$`),
    );
    expect(sent.tracestate).toBeUndefined();
  });

  test("is sampled at sampleRate where a trace begins, and nowhere else", async () => {
    const send = await relay({ server: { sampleRate: 0 } });
    expect((await send()).traceparent).toMatch(/-00$/);
    expect((await send(parent)).traceparent).toMatch(/-01$/);
    const { sent } = await headerEcho({ client: { sampleRate: 0.25 } });
    const flags = [];
    for (const digit of "0123456789abcdef") {
      const ctx = withTraceId(background(), `1${digit.repeat(31)}`);
      flags.push((await sent(callOptions(ctx))).traceparent.at(-1));
    }
    expect(flags.join("")).toBe("1111000000000000");
  });
});

const numbered = (count) => Array.from({ length: count }, (_, i) => `k${i}=${i}`).join();

test.each([
  [["a=1,b=2"], "a=1,b=2"],
  [["a=1 ,\t, b=2,"], "a=1,b=2"],
  [["a=1", "", "b=2"], "a=1,b=2"],
  [["a=1,a=2"], "a=1"],
  [["1@x/*= v~"], "1@x/*= v~"],
  [[numbered(32)], numbered(32)],
  [[numbered(33)], undefined],
  [["a=1,B=2"], undefined],
  [["a=1,b="], undefined],
  [["a=1=2"], undefined],
  [[`${"k".repeat(257)}=1`], undefined],
  [[","], undefined],
])("tracestate %j goes on as %j", async (values, expected) => {
  const send = await relay();
  expect((await send(parent, ...values.map((value) => ["TraceState", value]))).tracestate).toBe(
    expected,
  );
});

describe("baggage", () => {
  const big = `big=${"x".repeat(8184)}`;

  test.each([
    [["a = 1 ,\t, b=2 ; p ; q = 3"], "a=1,b=2;p;q=3"],
    [["a=1", "", "b=x=y"], "a=1,b=x=y"],
    [["a=1,a=2"], "a=2"],
    [["a=,b=1+1"], "a=,b=1+1"],
    [['a=1,bare,b c=2,d="3",=4,e=5;(,f=é'], "a=1"],
    [["bare"], undefined],
    [[numbered(181)], numbered(180)],
    [[big, "b=22", "c=3"], `${big},c=3`],
  ])("goes on in its plain form (%#)", async (values, expected) => {
    const send = await relay();
    expect((await send(...values.map((value) => ["Baggage", value]))).baggage).toBe(expected);
  });

  test("is decoded, with U+FFFD for bytes that are not UTF-8", async () => {
    const send = await relay({ around: () => [...getBaggage()] });
    const header = "a=%E4%B8%96%20x;p=1,b=%FF,c=100%,__proto__=%EF%BB%BF";
    expect(await send(["baggage", header])).toEqual([
      ["a", "世 x"],
      ["b", "\uFFFD"],
      ["c", "100%"],
      ["__proto__", "\uFEFF"],
    ]);
  });

  test("that is added stays text, stays within the limits, and leaves the parent alone", async () => {
    const { sent } = await headerEcho();
    const first = withBaggage(background(), "a", 'x\r\n,;"\\%+\uD800');
    const ctx = withBaggage(withBaggage(first, "huge", "x".repeat(9000)), "b", "2");
    expect((await sent(callOptions(ctx))).baggage).toBe("a=x%0D%0A%2C%3B%22%5C%25%2B%EF%BF%BD,b=2");
    expect([...getBaggage(first).keys()]).toEqual(["a"]);
  });
});

describe("listed values", () => {
  test("travel only where both sides list them, and a token does not", async () => {
    const around = (send) => send(callOptions(withValue(current(), kUserToken, "secret")));
    const headers = [
      ["x-tenant-id", "acme"],
      ["authorization", "secret"],
    ];
    for (const [server, client, tenant] of [
      [{ propagate, trust: true }, { propagate }, "acme"],
      [{ propagate, trust: true }, {}],
      [{}, { propagate }],
    ]) {
      const sent = await (await relay({ server, client, around }))(...headers);
      expect(sent["x-tenant-id"]).toBe(tenant);
      expect(JSON.stringify(sent)).not.toContain("secret");
    }
  });

  test.each([
    [["acme", "acme"], "acme"],
    [["1,1"], "1,1"],
    [["a", "b"], "a, b"],
    [["café"], undefined],
  ])("%j go on as %j", async (values, expected) => {
    const send = await relay({ server: { propagate, trust: true }, client: { propagate } });
    const sent = await send(...values.map((value) => ["x-tenant-id", value]));
    expect([sent.failed, sent["x-tenant-id"]]).toEqual([undefined, expected]);
  });

  test.each(["secret\r\nx: y", "secret世", " secret", 7])(
    "%j fails its call, naming the header alone",
    async (value) => {
      const { sent } = await headerEcho({ client: { propagate } });
      const { message } = await failure(sent(callOptions(withValue(background(), kTenant, value))));
      expect(message).toContain("x-tenant-id");
      expect(message).not.toContain("secret");
    },
  );

  test("give way to what an auth interceptor sets", async () => {
    const auth = (next) => (req) => req.contextValues.set(kTenant, "verified") && next(req);
    const interceptors = [createServerInterceptor({ propagate, trust: true }), auth];
    const { plain } = await hop(
      everyKind(() => current().value(kTenant)),
      { interceptors },
    );
    expect(await call(plain, "unary", { headers: { "x-tenant-id": "claimed" } })).toBe("verified");
  });
});

test.each([false, (req) => req.header.has("x-friend"), async () => true])(
  "with trust %o, only the deadline is taken",
  async (trust) => {
    const send = await relay({ server: { trust, propagate }, client: { propagate } });
    const sent = await send(
      parent,
      ["tracestate", "a=theirs"],
      ["baggage", "a=theirs"],
      ["x-request-id", "theirs"],
      ["x-tenant-id", "theirs"],
      ["connect-timeout-ms", "9000"],
    );
    expect(sent["grpc-timeout"]).toMatch(/^\d{4}m$/);
    expect(JSON.stringify(sent)).not.toMatch(new RegExp(`theirs|${TRACE_ID}`));
  },
);

test("a client makes new IDs for each call where the context has none", async () => {
  const { sent } = await headerEcho();
  const [one, two] = [await sent(), await sent()];
  expect(one["x-request-id"]).toMatch(UUID);
  expect(one["x-request-id"]).not.toBe(two["x-request-id"]);
  expect(one.traceparent.slice(3, 35)).not.toBe(two.traceparent.slice(3, 35));
  expect([getRequestId(), getTraceId(), getSpanId(), getBaggage().size]).toEqual([
    undefined,
    undefined,
    undefined,
    0,
  ]);
});

test("headers set by hand win", async () => {
  const headers = {
    "x-request-id": "hand",
    traceparent: `00-${"1".repeat(32)}-${SPAN_ID}-00`,
    baggage: "a=hand",
    "x-tenant-id": "hand",
  };
  const send = await relay({
    server: { propagate, trust: true },
    client: { propagate },
    around: (send) => send({ headers }),
  });
  const sent = await send(
    parent,
    ["tracestate", "a=1"],
    ["baggage", "b=1"],
    ["x-tenant-id", "acme"],
  );
  expect(sent).toMatchObject(headers);
  expect(sent.tracestate).toBeUndefined();
});

test("sendIds: false sends the deadline alone", async () => {
  const echo = await headerEcho({ client: { sendIds: false, propagate } });
  const ctx = withValue(
    withBaggage(withRequestId(withTimeout(background(), 9000)), "a", "1"),
    kTenant,
    "acme",
  );
  const bare = JSON.parse((await echo.plain.unary({}, { timeoutMs: 9000 })).text);
  expect(Object.keys(await echo.sent(callOptions(ctx)))).toEqual(Object.keys(bare));
});

test.each([
  ["id", () => withRequestId(background(), "two words")],
  ["id", () => withTraceId(background(), "0".repeat(32))],
  ["name", () => withBaggage(background(), "a b", "")],
  ["value", () => withBaggage(background(), "a", 1)],
])("a bad %s throws at once (%#)", (name, fn) => {
  expect(fn).toThrow(naming(name));
});

test("a call has the baggage of base beside its caller's, and IDs of its own", async () => {
  const base = withRequestId(withBaggage(background(), "region", "eu"), "of-base");
  const work = () => JSON.stringify([[...getBaggage()], getRequestId() === "of-base"]);
  const { plain } = await hop(everyKind(work), { server: { base } });
  const text = await call(plain, "unary", { headers: { baggage: "tenant=t1" } });
  expect(text).toBe('[[["region","eu"],["tenant","t1"]],false]');
});
