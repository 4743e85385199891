import http from "node:http";
import { Code, ConnectError, createContextKey } from "@connectrpc/connect";
import {
  background,
  callOptions,
  createClientInterceptor,
  createServerInterceptor,
  extractHeaders,
  injectHeaders,
  withValue,
} from "connectrpc-context";
import { beforeEach, describe, expect, test } from "vitest";
import { call, codeOf, everyKind, FETCH_WIRES, failure, MATRIX } from "../support/calls.js";
import { TRACEPARENT } from "../support/observe.js";
import { headerEcho } from "../support/relay.js";
import { dial, hop, listen } from "../support/servers.js";

const HOP_BY_HOP = {
  connection: "close, x-hop",
  "keep-alive": "timeout=1",
  "proxy-connection": "close",
  upgrade: "h2c",
  te: "gzip",
  "http2-settings": "AA",
  "x-hop": "1",
};

/** A proxy that answers every request with a bare 503. */
function failingProxy(headers) {
  const server = http.createServer((_, res) => {
    res.sendDate = false;
    res.writeHead(503, headers).end();
  });
  return listen(server);
}

/** The entries of `metadata` that are one of `names` and have a value of the callee's. */
const leaked = (metadata, sent) =>
  Object.entries(sent).filter(([name, value]) => metadata.get(name)?.includes(value));

describe.each(MATRIX)("$kind on $wire", ({ wire, kind }) => {
  const theirs = { ...HOP_BY_HOP, "set-cookie": "session=theirs", "x-inner": "1" };

  test.each([
    ["with", [createClientInterceptor()]],
    ["without", []],
  ])("passes on no header of a proxy's 503, %s the client interceptor", async (_, chain) => {
    const downstream = dial(await failingProxy(theirs), chain, "connect/1.1");
    const { plain } = await hop(
      everyKind(() => call(downstream, "unary")),
      { wire },
    );
    const error = await failure(call(plain, kind));
    expect([error.code, leaked(error.metadata, theirs)]).toEqual([Code.Unavailable, []]);
  });

  test("keeps what is safe of an error that the handler builds from a downstream one", async () => {
    const downstream = dial(await failingProxy(theirs), [createClientInterceptor()], "connect/1.1");
    async function work() {
      const metadata = new Headers((await failure(call(downstream, "unary"))).metadata);
      metadata.set("x-own", "mine");
      throw new ConnectError("no stock", Code.FailedPrecondition, metadata);
    }
    const { plain } = await hop(everyKind(work), { wire });
    const { message, metadata } = await failure(call(plain, kind));
    expect([message, metadata.get("x-own"), leaked(metadata, theirs)]).toEqual([
      "[failed_precondition] no stock",
      "mine",
      [["x-inner", "1"]],
    ]);
  });

  test("keeps a header that the handler adds to a downstream error", async () => {
    const downstream = await hop(
      everyKind(() => Promise.reject(new ConnectError("", Code.NotFound, { "x-inner": "1" }))),
    );
    async function work() {
      const error = await failure(call(downstream.client, "unary"));
      error.metadata.set("x-own", "mine");
      throw error;
    }
    const { plain } = await hop(everyKind(work), { wire });
    const { metadata } = await failure(call(plain, kind));
    expect([metadata.get("x-own"), metadata.get("x-inner")]).toEqual(["mine", null]);
  });

  test("keeps the metadata of an own error that is worded as a proxy's", async () => {
    const own = new ConnectError("HTTP 429", Code.ResourceExhausted, { "retry-after": "7" });
    const { plain } = await hop(
      everyKind(() => Promise.reject(own)),
      { wire },
    );
    expect((await failure(call(plain, kind))).metadata.get("retry-after")).toBe("7");
  });

  test("keeps the handler's own cookie, and drops what cannot be sent", async () => {
    const errors = [
      new ConnectError("", Code.Unauthenticated, { "set-cookie": "session=" }),
      new ConnectError("a\uD800", Code.NotFound, {
        "x-bad": "a\x01b",
        "x-own": "1",
        ...HOP_BY_HOP,
      }),
    ];
    const { plain } = await hop(
      everyKind((_, i) => Promise.reject(errors[i])),
      { wire },
    );
    expect((await failure(call(plain, kind, {}, "0"))).metadata.get("set-cookie")).toBe("session=");
    const { rawMessage, metadata } = await failure(call(plain, kind, {}, "1"));
    expect([rawMessage, metadata.get("x-bad"), metadata.get("x-own")]).toEqual(["a�", null, "1"]);
    expect(leaked(metadata, HOP_BY_HOP)).toEqual([]);
  });

  test("drops connection-level headers that a handler copies into its response", async () => {
    const { "x-hop": _, ...copied } = HOP_BY_HOP;
    function work({ responseHeader, responseTrailer }) {
      for (const [name, value] of Object.entries({ ...copied, "x-own": "mine" })) {
        for (const fields of [responseHeader, responseTrailer]) fields.set(name, value);
      }
    }
    const { plain } = await hop(everyKind(work), { wire });
    const seen = [];
    const note = (fields) => seen.push([fields.get("x-own"), ...leaked(fields, copied)]);
    await call(plain, kind, { onHeader: note, onTrailer: note });
    // In memory, Connect copies a gRPC stream's trailers before the handler has ended.
    expect(seen[0]).toEqual(["mine"]);
    expect(seen[1].slice(1)).toEqual([]);
  });

  test("drops them from headers that a later interceptor gives to several calls", async () => {
    const { "x-hop": _, ...copied } = HOP_BY_HOP;
    let header;
    const replace = (next) => async (req) => {
      const res = await next(req);
      header ??= new Headers([...res.header, ...Object.entries({ ...copied, "x-own": "mine" })]);
      return { ...res, header };
    };
    const interceptors = [createServerInterceptor(), replace];
    const { plain } = await hop(
      everyKind(() => ""),
      { wire, interceptors },
    );
    const seen = [];
    const onHeader = (fields) => seen.push([fields.get("x-own"), ...leaked(fields, copied)]);
    await call(plain, kind, { onHeader });
    await call(plain, kind, { onHeader });
    expect(seen).toEqual([["mine"], ["mine"]]);
  });
});

describe.each([10, 0])("with a stack trace limit of %d", (limit) => {
  beforeEach(() => {
    const before = Error.stackTraceLimit;
    Error.stackTraceLimit = limit;
    return () => Reflect.set(Error, "stackTraceLimit", before);
  });
  const secret = { "x-internal": "secret" };
  const metadataAfter = async (work) =>
    (await failure((await hop(everyKind(work))).plain.unary({}))).metadata;

  test.each(["connect/1.1", "grpc-web/1.1", ...FETCH_WIRES])(
    "a proxy's 503 to a plain client on %s passes on no header",
    async (wire) => {
      const downstream = dial(await failingProxy(secret), [], wire);
      expect(leaked(await metadataAfter(() => downstream.unary({})), secret)).toEqual([]);
    },
  );

  test.each(MATRIX)("a plain client's error for $kind on $wire has none", async (how) => {
    const refuse = () => Promise.reject(new ConnectError("no", Code.NotFound, secret));
    const { plain } = await hop(everyKind(refuse), { wire: how.wire, interceptors: [] });
    expect(leaked(await metadataAfter(() => call(plain, how.kind)), secret)).toEqual([]);
  });

  test("a handler's own metadata is sent", async () => {
    const own = () => Promise.reject(new ConnectError("no", Code.NotFound, { "x-own": "1" }));
    expect((await metadataAfter(own)).get("x-own")).toBe("1");
  });
});

describe("what is forwarded", () => {
  const kToken = createContextKey(undefined);
  const propagate = { "x-token": kToken };
  const list = (count, length, prefix = "k") =>
    Array.from({ length: count }, (_, i) => `${prefix}${i}=`.padEnd(length, "x")).join();
  const sizeOf = (headers) =>
    Object.entries(headers).reduce(
      (sum, [name, value]) => sum + name.length + value.length + 32,
      0,
    );

  /** Sends `headers` through a gRPC hop to an HTTP/1.1 server, and gives what arrived there. */
  async function forward(headers) {
    const echo = await headerEcho({ wire: "connect/1.1", client: { propagate } });
    const work = async () => JSON.stringify(await echo.sent());
    const { plain } = await hop(everyKind(work), { server: { propagate, trust: true } });
    const all = { traceparent: TRACEPARENT, ...headers };
    return JSON.parse(await call(plain, "unary", { headers: all }));
  }

  test("of 8 kB of baggage and 9 kB of tracestate fits Node, with the baggage whole", async () => {
    const baggage = list(8, 1000);
    const long = list(28, 320, `${"v".repeat(80)}`);
    const sent = await forward({ baggage, tracestate: `${long},${list(4, 100)}` });
    expect([sent.baggage, sent.tracestate]).toEqual([baggage, list(4, 100)]);
  });

  test("has all of a tracestate that fits a gRPC peer", async () => {
    expect((await forward({ tracestate: list(24, 250) })).tracestate).toBe(list(24, 250));
  });

  test("loses the long members of tracestate first, and then the last", async () => {
    const tracestate = `${list(2, 200, "long")},${list(30, 128)}`;
    const sent = await forward({ tracestate, baggage: list(4, 1000) });
    expect(sent.tracestate).toBe(list(sent.tracestate.split(",").length, 128));
    expect(sent.tracestate.length).toBeGreaterThan(2000);
    expect(sizeOf(sent)).toBeLessThan(8192 - 512);
  });

  test("loses baggage from the end, and no listed value, to fit Node", async () => {
    const token = "t".repeat(10_000);
    const sent = await forward({ baggage: list(8, 1000), "x-token": token });
    expect([sent.baggage, sent["x-token"]]).toEqual([list(4, 1000), token]);
  });

  test("is limited in a message's headers too", () => {
    const state = { traceparent: TRACEPARENT, tracestate: list(32, 250) };
    using ctx = extractHeaders(background(), state);
    injectHeaders(ctx, state);
    expect(state.tracestate).toBe(list(27, 250));
  });

  test("fails its call, and no other, if a listed value is more than HTTP/2 can carry", async () => {
    const { client } = await headerEcho({ client: { propagate } });
    const sending = (length) =>
      client.unary({}, callOptions(withValue(background(), kToken, "t".repeat(length))));
    const [error, code] = await Promise.all([failure(sending(70_000)), codeOf(sending(30_000))]);
    expect([error.code, error.message, code]).toEqual([
      Code.ResourceExhausted,
      expect.stringContaining("x-token"),
      "OK",
    ]);
  });
});
