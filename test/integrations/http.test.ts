import http from "node:http";
import { Code, ConnectError, createContextKey } from "@connectrpc/connect";
import {
  background,
  contextFetch,
  contextOf,
  current,
  describe as describeTree,
  extractHeaders,
  getBaggage,
  getRequestId,
  getTraceId,
  injectHeaders,
  run,
  sleep,
  withBaggage,
  withCancel,
  withoutCancel,
  withRequestId,
  withTimeout,
  withTraceId,
  withValue,
} from "connectrpc-context";
import { contextMiddleware } from "connectrpc-context/node";
import express from "express";
import { describe, expect, test, vi } from "vitest";
import { deferred, failure } from "../support/calls.js";
import { expiring, manualClock } from "../support/clock.js";
import { naming } from "../support/errors.js";
import { captureLog, TRACE_ID, TRACEPARENT, UUID } from "../support/observe.js";
import { hop, listen } from "../support/servers.js";

const kTenant = createContextKey(undefined);
const propagate = { "x-tenant-id": kTenant };
const seen = (ctx = current()) => [
  getRequestId(ctx),
  getTraceId(ctx),
  getBaggage(ctx).get("a"),
  ctx.value(kTenant),
  Math.ceil(ctx.remainingMs() / 5000),
];
const SEEN = ["id", TRACE_ID, "é", "acme", 2];
const sender = () =>
  withTimeout(
    withValue(
      withBaggage(withTraceId(withRequestId(background(), "id"), TRACE_ID), "a", "é"),
      kTenant,
      "acme",
    ),
    10_000,
  );

const SERVERS = {
  "node:http": (middleware, route) => (req, res) => middleware(req, res, () => route(req, res)),
  express: (middleware, route) => express().use("/api", middleware, route),
};

async function routing(route, options, mount = SERVERS["node:http"]) {
  const { logger, lines } = captureLog();
  const url = await listen(
    http.createServer(mount(contextMiddleware({ logger, ...options }), route)),
  );
  return { url: `${url}/api/orders`, lines };
}

describe.each(Object.entries(SERVERS))("contextMiddleware on %s", (_, mount) => {
  test("gets the context that contextFetch sends, in the request's events too", async () => {
    let ctx;
    const route = (req, res) => {
      ctx = contextOf(req);
      req.resume().on("end", () => res.end(JSON.stringify(seen())));
    };
    const { url, lines } = await routing(route, { propagate, trust: true }, mount);
    const response = await run(sender(), async () => {
      const sent = await contextFetch(undefined, { propagate, sendIds: true })(
        `${url}?token=secret`,
        {
          method: "POST",
          body: "x",
        },
      );
      return { id: sent.headers.get("x-request-id"), body: await sent.json() };
    });
    expect(response).toEqual({ id: "id", body: SEEN });
    await ctx.done;
    expect(lines).toMatchObject([
      {
        method: "POST /api/orders",
        code: "ok",
        httpStatus: 200,
        requestId: "id",
        peer: expect.stringContaining("127.0.0.1:"),
      },
    ]);
  });

  test("is cancelled when the caller disconnects", async () => {
    const entered = deferred();
    const { url, lines } = await routing(() => entered.resolve(current()), {}, mount);
    const request = http.get(url).on("error", () => {});
    const ctx = await entered;
    request.destroy();
    await ctx.done;
    expect([ctx.err.code, lines[0].code]).toEqual([Code.Canceled, "canceled"]);
  });

  test("leaves the answer to a route that is running at the deadline", async () => {
    const entered = deferred();
    const route = (_, res) =>
      entered.resolve() ?? current().done.then(() => res.writeHead(504).end("mine"));
    const { url, lines } = await routing(route, {}, mount);
    const response = await expiring(
      () => fetch(url, { headers: { "grpc-timeout": "5S" } }),
      entered,
    );
    expect(await response.text()).toBe("mine");
    expect(lines).toMatchObject([{ code: "deadline_exceeded", timeoutMs: 5000 }]);
  });

  test.each([
    [{}, { "connect-timeout-ms": "0" }, 504, "deadline_exceeded"],
    [
      { minTimeoutMs: (req) => (req.method === "GET" ? 500 : 0) },
      { "grpc-timeout": "9S", "connect-timeout-ms": "400" },
      504,
      "deadline_exceeded",
    ],
    [{ base: withTimeout(background(), 0) }, {}, 503, "unavailable"],
    [{}, { "grpc-timeout": "soon" }, 400, "invalid_argument"],
  ])("answers for a route that must not start (%#)", async (options, headers, status, code) => {
    const route = vi.fn();
    const response = await fetch((await routing(route, options, mount)).url, { headers });
    expect([response.status, (await response.json()).code, route.mock.calls]).toEqual([
      status,
      code,
      [],
    ]);
    expect(response.headers.get("x-request-id")).toMatch(UUID);
  });

  test("logs a status as a code, and takes no IDs from an untrusted caller", async () => {
    const { url, lines } = await routing(
      (_, res) => res.writeHead(503).end(),
      { trust: (req) => "x-friend" in req.headers },
      mount,
    );
    await fetch(url, { headers: { traceparent: TRACEPARENT } });
    await expect
      .poll(() => lines)
      .toMatchObject([{ level: "warn", code: "unavailable", httpStatus: 503 }]);
    expect(lines[0].traceId).not.toBe(TRACE_ID);
  });
});

test.each([
  [() => JSON.parse("secret"), 500, "internal error"],
  [() => Promise.reject(new ConnectError("no such order", Code.NotFound)), 404, "no such order"],
  [() => sleep(current(), 9000), 504, "context deadline exceeded"],
])(
  "contextMiddleware answers for a node:http route that fails (%#)",
  async (route, status, message) => {
    const entered = deferred();
    const { url } = await routing(() => entered.resolve() ?? route(), { maxTimeoutMs: 5000 });
    const response = await expiring(() => fetch(url), entered);
    expect([response.status, (await response.json()).message]).toEqual([status, message]);
  },
);

describe("contextFetch", () => {
  async function stalling() {
    const [arrived, closed] = [deferred(), deferred()];
    const server = http.createServer((req, res) => {
      arrived.resolve();
      res.on("close", closed.resolve);
      if (req.url === "/body") res.write("part");
    });
    return { arrived, closed, url: await listen(server) };
  }

  test.each(["/head", "/body"])("stops a stalled %s with the context's error", async (path) => {
    const { url, arrived, closed } = await stalling();
    const clock = manualClock();
    const ctx = withTimeout(background(), 5000);
    const response = run(ctx, () => contextFetch()(url + path));
    const error = failure(response.then((one) => one.text()));
    await (path === "/head" ? arrived : response);
    await clock.advance(5000);
    expect(await error).toBe(ctx.err);
    await closed;
  });

  test("ends the call when its own signal aborts or its body is cancelled", async () => {
    const codes = [];
    const fetch = contextFetch(undefined, { onCallEnd: (record) => codes.push(record.code) });
    const [first, second] = [await stalling(), await stalling()];
    const own = new AbortController();
    const response = await fetch(new Request(`${first.url}/body`, { signal: own.signal }));
    own.abort("mine");
    expect(await failure(response.text())).toBe("mine");
    await (await fetch(`${second.url}/body`)).body.cancel();
    await Promise.all([first.closed, second.closed]);
    expect(codes).toEqual(["canceled", "canceled"]);
  });

  test("gives a response like any other, and keeps nothing once it is read", async () => {
    const server = http.createServer((req, res) => {
      if (req.url === "/old") res.writeHead(302, { location: "/new" }).end();
      else res.writeHead(404, "Nope", { "set-cookie": ["a=1", "b=2"] }).end(req.headers["x-own"]);
    });
    const url = await listen(server);
    const records = [];
    const fetch = contextFetch(globalThis.fetch, { onCallEnd: (record) => records.push(record) });
    const ctx = withCancel(background());
    const response = await run(ctx, () =>
      fetch(new Request(`${url}/old`, { headers: { "x-own": "kept" } })),
    );
    const like = {
      url: `${url}/new`,
      redirected: true,
      status: 404,
      statusText: "Nope",
      ok: false,
    };
    expect(records).toEqual([]);
    for (const one of [response.clone(), response]) {
      expect(one).toMatchObject(like);
      expect([await one.text(), one.headers.getSetCookie()]).toEqual(["kept", ["a=1", "b=2"]]);
    }
    await run(ctx, () => fetch(url, { method: "HEAD" }));
    expect(records).toMatchObject([
      { method: "GET /old", code: "not_found", httpStatus: 404 },
      { method: "HEAD /" },
    ]);
    expect(describeTree(ctx)).toBe("background.withCancel");
  });

  test("sends nothing when the context is done, and passes a network error on as it is", async () => {
    const error = new TypeError("fetch failed");
    const inner = vi.fn().mockRejectedValue(error);
    manualClock();
    const ctx = withTimeout(background(), 0);
    expect(await failure(run(ctx, () => contextFetch(inner)("http://127.0.0.1/")))).toBe(ctx.err);
    expect(
      await failure(
        contextFetch(inner, { sendIds: false, defaultTimeoutMs: 50 })("http://127.0.0.1/"),
      ),
    ).toBe(error);
    expect(inner.mock.calls.map(([, init]) => Object.fromEntries(init.headers))).toEqual([
      { "grpc-timeout": "50m", "connect-timeout-ms": "50" },
    ]);
  });
});

describe("injectHeaders and extractHeaders", () => {
  const asBytes = (record) =>
    Object.fromEntries(
      Object.entries(record).map(([name, value]) => [name.toUpperCase(), [Buffer.from(value)]]),
    );

  test.each([
    [new Headers(), (same) => same],
    [{}, (same) => same],
    [{}, asBytes],
  ])("carry a context in %o (%#)", (headers, deliver) => {
    injectHeaders(sender(), headers, { propagate });
    using ctx = extractHeaders(background(), deliver(headers), { propagate, trust: true });
    expect(seen(ctx)).toEqual(SEEN);
  });

  test("keep the message's other headers, and send no deadline for a detached context", () => {
    const headers = { "X-Request-ID": "hand", "not a header": { nested: true } };
    injectHeaders(withoutCancel(sender()), headers);
    expect(Object.keys(headers)).toEqual([
      "not a header",
      "baggage",
      "traceparent",
      "x-request-id",
    ]);
    expect(getRequestId(extractHeaders(background(), headers))).toBe("id");
  });

  test("take the options of the interceptors", () => {
    const [bare, full] = [{}, {}];
    manualClock();
    injectHeaders(sender(), bare, { sendIds: false, reserveMs: 9000 });
    injectHeaders(sender(), full);
    expect(bare).toEqual({
      "grpc-timeout": "1000m",
      "connect-timeout-ms": "1000",
    });
    using ctx = extractHeaders(background(), full, { trust: false, maxTimeoutMs: 500 });
    expect([getRequestId(ctx), getBaggage(ctx).size, ctx.remainingMs() <= 500]).toEqual([
      expect.stringMatching(UUID),
      0,
      true,
    ]);
    expect(() => injectHeaders(withValue(background(), kTenant, "\n"), {}, { propagate })).toThrow(
      "x-tenant-id",
    );
  });

  test("carry a deadline that has passed", () => {
    const headers = {};
    injectHeaders(withTimeout(background(), 0), headers);
    expect(extractHeaders(background(), headers).err.code).toBe(Code.DeadlineExceeded);
  });

  test("fall back on the parent's IDs, and refuse what are no headers", () => {
    expect(seen(extractHeaders(sender(), {}))).toEqual(SEEN);
    expect(() => extractHeaders(background(), new Map())).toThrow(naming("headers"));
    expect(() => injectHeaders(background(), undefined)).toThrow(naming("headers"));
  });
});

test.each([
  [{}, 500],
  [{ "grpc-timeout": "soon" }, 400],
])(
  "with a generateRequestId that throws, a request with %j is answered",
  async (headers, status) => {
    const withContext = contextMiddleware({ generateRequestId: () => JSON.parse("{") });
    const url = await listen(
      http.createServer((req, res) => withContext(req, res, () => res.end())),
    );
    const response = await fetch(url, { headers });
    expect([response.status, response.headers.get("x-request-id")]).toEqual([
      status,
      expect.stringMatching(UUID),
    ]);
  },
);

// A minified bundle has no names on the stack, and there these stay in doubt.
test.each([
  ["HTTP 429", Code.Unavailable],
  ["HTTP 500", Code.Unknown],
  ["unsupported content type text/csv", Code.InvalidArgument],
])("a handler's own error %j keeps its metadata, whatever its code", async (text, code) => {
  const { plain } = await hop({
    unary: () => Promise.reject(new ConnectError(text, code, { "retry-after": "7" })),
  });
  expect((await failure(plain.unary({}))).metadata.get("retry-after")).toBe("7");
});

describe("a route that crashes", () => {
  async function bodyAfter(send) {
    const [around, begun] = [contextMiddleware({ onCallEnd() {} }), deferred()];
    async function route(res) {
      send(res);
      await begun;
      throw new Error("a bug");
    }
    const response = await fetch(
      await listen(http.createServer((req, res) => around(req, res, () => route(res)))),
    );
    begun.resolve();
    return await response.text();
  }

  test("in the middle of its body does not pass the part off as the whole", async () => {
    await expect(bodyAfter((res) => res.write("part"))).rejects.toThrow(TypeError);
  });

  test("after its answer still has all of it sent", async () => {
    const body = "x".repeat(1 << 24);
    expect((await bodyAfter((res) => res.end(body))).length).toBe(body.length);
  });
});
