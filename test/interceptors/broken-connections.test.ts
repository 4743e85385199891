import http from "node:http";
import http2 from "node:http2";
import net from "node:net";
import { Code, ConnectError } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import {
  all,
  background,
  callOptions,
  createClientInterceptor,
  createRetryInterceptor,
  withCancel,
} from "connectrpc-context";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { startWorker } from "../../bench/support/worker.js";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import {
  call,
  codeOf,
  everyKind,
  FETCH_WIRES,
  failure,
  MATRIX,
  SOCKET_WIRES,
} from "../support/calls.js";
import { captureLog } from "../support/observe.js";
import { dial, hop, listen } from "../support/servers.js";

const { NGHTTP2_INTERNAL_ERROR, NGHTTP2_REFUSED_STREAM } = http2.constants;

const CASES = [
  ...MATRIX.filter(({ wire }) => wire !== "memory"),
  ...FETCH_WIRES.flatMap((wire) => ["unary", "serverStream"].map((kind) => ({ wire, kind }))),
];

const ORDERS = {
  "retry, client": (retry, client) => [retry, client],
  "client, retry": (retry, client) => [client, retry],
  "retry alone": (retry) => [retry],
};

/** A server that lets `intercept(req, res, number)` take a request before `impl` sees it. */
async function intercepting(wire, impl, intercept) {
  const adapter = connectNodeAdapter({ routes: (router) => router.service(ProbeService, impl) });
  const requests = [];
  const server = (wire.endsWith("/2") ? http2 : http).createServer((req, res) => {
    req.stream?.on("error", () => {});
    requests.push(req.headers);
    if (!intercept(req, res, requests.length)) adapter(req, res);
  });
  const sockets = [];
  server.on("connection", (socket) => sockets.push(socket));
  return { server, requests, sockets, url: await listen(server) };
}

test("a callee that is killed is Unavailable to the gateway's caller, on every transport", async () => {
  const callee = await startWorker(new URL("../support/hanging-server.ts", import.meta.url), {});
  onTestFinished(() => callee.kill());
  const [h1, h2] = callee.url.split(" ");
  const { logger, lines } = captureLog();
  const clients = CASES.map(({ wire }) =>
    dial(wire.endsWith("/2") ? h2 : h1, [createClientInterceptor({ logger })], wire),
  );
  const forward = (_, index) => call(clients[index], CASES[index].kind);
  const { plain } = await hop(everyKind(forward), { server: { logger } });
  const codes = CASES.map((_, index) => codeOf(plain.unary({ text: `${index}` })));
  await callee.ask(CASES.length);
  await callee.kill();
  expect(await Promise.all(codes)).toEqual(CASES.map(() => "Unavailable"));
  expect(lines.map(({ level, code }) => `${level} ${code}`)).toEqual(
    Array(2 * CASES.length).fill("warn unavailable"),
  );
});

describe.each([...SOCKET_WIRES, ...FETCH_WIRES])("on %s", (wire) => {
  test.each(["destroy", "resetAndDestroy"])(
    "a stream cut by %s after a message is Unavailable",
    async (how) => {
      async function* serverStream(_, { signal }) {
        yield {};
        await new Promise((resolve) => signal.addEventListener("abort", resolve));
      }
      const { url, sockets } = await intercepting(wire, { serverStream }, () => false);
      const client = dial(url, [createClientInterceptor()], wire);
      const stream = client.serverStream({})[Symbol.asyncIterator]();
      await stream.next();
      sockets[0][how]();
      expect(await codeOf(stream.next())).toBe("Unavailable");
    },
  );

  test.each(Object.keys(ORDERS))("with %s, only an idempotent call is retried", async (order) => {
    const cutOdd = (_req, _res, number) => number % 2 === 1 && sockets.at(-1).destroy();
    const { url, requests, sockets } = await intercepting(wire, everyKind(String), cutOdd);
    const chain = ORDERS[order](
      createRetryInterceptor({ initialBackoffMs: 1 }),
      createClientInterceptor(),
    );
    const client = dial(url, chain, wire);
    expect([await codeOf(client.put({})), requests.length]).toEqual(["OK", 2]);
    await failure(client.unary({}));
    expect(requests).toHaveLength(3);
  });

  test("a peer that speaks another protocol, or no TLS, is Unavailable", async () => {
    const babble = (socket) => socket.on("error", () => {}).end("220 ready for mail\r\n\r\n");
    const url = await listen(net.createServer(babble));
    for (const baseUrl of [url, url.replace("http", "https")]) {
      const client = dial(baseUrl, [createClientInterceptor()], wire);
      expect([baseUrl, await codeOf(client.unary({}))]).toEqual([baseUrl, "Unavailable"]);
    }
  });

  test("a server's status that has a refusal's words is kept, and nothing is resent", async () => {
    const [code, message] = [Code.Internal, "Stream closed with error code NGHTTP2_REFUSED_STREAM"];
    const work = vi.fn(() => Promise.reject(new ConnectError(message, code)));
    const { client } = await hop(everyKind(work), { wire, interceptors: [] });
    for (const kind of ["unary", "serverStream"]) {
      expect(await failure(call(client, kind))).toMatchObject({ code, rawMessage: message });
    }
    expect(work).toHaveBeenCalledTimes(2);
  });
});

test("a session that the server ends with an error is Unavailable, and a reset is Internal", async () => {
  const endings = [
    ({ stream }) => stream.close(NGHTTP2_INTERNAL_ERROR),
    // The code of a GOAWAY says nothing of whether this stream was processed.
    ({ stream }) => stream.session.goaway(NGHTTP2_REFUSED_STREAM),
  ];
  const end = (req, _, number) => endings[number - 1](req) ?? true;
  const { url, requests } = await intercepting("grpc/2", {}, end);
  const client = dial(url, [createClientInterceptor()]);
  expect([await codeOf(client.unary({})), await codeOf(client.unary({}))]).toEqual([
    "Internal",
    "Unavailable",
  ]);
  expect(requests).toHaveLength(2);
});

test.each(["destroy", "resetAndDestroy"])(
  "a plain client's connection, cut by %s, has the code that it has without the server interceptor",
  async (how) => {
    const { url, sockets } = await intercepting("grpc/2", {}, () => sockets.at(-1)[how]());
    const service = everyKind(() => call(dial(url), "unary"));
    const [ours, bare] = [await hop(service), await hop(service, { interceptors: [] })];
    expect(await codeOf(ours.plain.unary({}))).toBe(await codeOf(bare.plain.unary({})));
  },
);

const socketError = (code) => Object.assign(new Error(`write ${code}`), { code });

test.each([
  ["EPIPE", "FailedPrecondition"],
  ["ECONNRESET", "Aborted"],
  ["ETIMEDOUT", "Internal"],
  ["ERR_HTTP2_GOAWAY_SESSION", "Unknown"],
])("a handler that gives its own socket's %s the code %s runs once", async (cause, code) => {
  const work = vi.fn(() => Promise.reject(ConnectError.from(socketError(cause), Code[code])));
  const { clientWith } = await hop(everyKind(work));
  const client = clientWith(createRetryInterceptor(), createClientInterceptor());
  expect([await codeOf(client.get({})), work.mock.calls.length]).toEqual([code, 1]);
});

test.each([
  new TypeError("token is undefined"),
  new ConnectError("mine", Code.Canceled),
  new ConnectError("no token", Code.Unauthenticated, {}, [], { code: "ECONNRESET" }),
  ConnectError.from(socketError("EPIPE"), Code.Unauthenticated),
  ConnectError.from(socketError("ERR_HTTP2_GOAWAY_SESSION"), Code.FailedPrecondition),
])("what a later interceptor throws is no broken connection: %s", async (error) => {
  const { clientWith } = await hop({}, { wire: "memory" });
  const client = clientWith(createClientInterceptor(), () => () => Promise.reject(error));
  expect((await failure(client.unary({}))).code).toBe(error.code ?? Code.Unknown);
});

describe("a stream that the server refuses", () => {
  const refuse = ({ stream }) => stream.close(NGHTTP2_REFUSED_STREAM) ?? true;

  test.each(
    ["grpc/2", "connect/2"].flatMap((wire) => [
      [wire, "unary"],
      [wire, "serverStream"],
    ]),
  )("on %s, %s is sent again as the same call, with the time left", async (wire, kind) => {
    const now = vi.spyOn(performance, "now").mockReturnValue(1024);
    onTestFinished(() => now.mockRestore());
    const work = vi.fn((_, text) => text);
    const refuseFirst = (req, _, number) =>
      number === 1 && now.mockReturnValue(2024) && refuse(req);
    const { url, requests } = await intercepting(wire, everyKind(work), refuseFirst);
    const onCallEnd = vi.fn();
    const add = (next) => (req) => req.header.append("x-added", "once") ?? next(req);
    const client = dial(url, [createClientInterceptor({ onCallEnd }), add], wire);
    expect(await call(client, kind, { timeoutMs: 9000 }, "whole")).toBe("whole");
    const timeouts = requests.map((sent) => sent["grpc-timeout"] ?? sent["connect-timeout-ms"]);
    expect(timeouts.map((text) => Number.parseInt(text, 10))).toEqual([9000, 8000]);
    expect(requests[1]).toMatchObject({ "x-added": "once", traceparent: requests[0].traceparent });
    expect(requests[1]["grpc-previous-rpc-attempts"]).toBeUndefined();
    expect([work.mock.calls.length, onCallEnd.mock.calls]).toMatchObject([1, [[{ code: "ok" }]]]);
  });

  test.each([
    ["unary", 4],
    ["serverStream", 4],
    ["clientStream", 1],
    ["bidi", 1],
  ])("every time makes %s Unavailable after %d sendings", async (kind, count) => {
    const { url, requests } = await intercepting("grpc/2", {}, refuse);
    const client = dial(url, [createClientInterceptor()]);
    expect([await codeOf(call(client, kind)), requests.length]).toEqual(["Unavailable", count]);
  });

  test("is not sent again once its context has ended", async () => {
    const ctx = withCancel(background());
    const { url } = await intercepting("grpc/2", {}, refuse);
    const sent = vi.fn((next, req) => next(req).finally(ctx.cancel));
    const client = dial(url, [createClientInterceptor(), (next) => (req) => sent(next, req)]);
    expect(await codeOf(client.unary({}, callOptions(ctx)))).toBe("Canceled");
    await sent.mock.results[0].value.catch(() => {});
    expect(sent).toHaveBeenCalledTimes(1);
  });

  test("in a call that a later interceptor makes does not repeat the outer call", async () => {
    const audit = dial((await intercepting("grpc/2", {}, refuse)).url, [createClientInterceptor()]);
    const work = vi.fn();
    const { clientWith } = await hop(everyKind(work));
    const auditing = (next) => (req) => next(req).then(() => audit.unary({}));
    const code = await codeOf(clientWith(createClientInterceptor(), auditing).unary({}));
    expect([code, work.mock.calls.length]).toEqual(["Unavailable", 1]);
  });

  test.each(Object.keys(ORDERS))("with %s, costs no attempt and no token", async (order) => {
    const work = vi.fn().mockRejectedValueOnce(new ConnectError("", Code.Unavailable));
    const refuseTwo = (req, _, number) => number <= 2 && refuse(req);
    const { url, requests } = await intercepting("grpc/2", everyKind(work), refuseTwo);
    // Enough for the one retry, and for no more.
    const retry = createRetryInterceptor({ maxAttempts: 2, throttle: { maxTokens: 3 } });
    const client = dial(url, ORDERS[order](retry, createClientInterceptor()));
    expect([await codeOf(client.get({})), requests.length]).toEqual(["OK", 4]);
  });

  test("above a GOAWAY's last ID loses no call, and runs none twice", async () => {
    const ran = [];
    const work = (_, text) => ran.push(+text) && text;
    const { url, server } = await intercepting("grpc/2", everyKind(work), () => false);
    const sessions = [];
    server.on("session", (session) => sessions.push(session));
    let [sent, refused] = [0, 0];
    const closeAndCount = (next) => (req) => {
      if (++sent % 40 === 0) sessions.at(-1).close();
      return next(req).catch((error) => ++refused && Promise.reject(error));
    };
    const client = dial(url, [createClientInterceptor(), closeAndCount]);
    const numbers = Array.from({ length: 400 }, (_, i) => i);
    const calls = numbers.map(
      (i) => () => call(client, i % 2 ? "unary" : "serverStream", {}, `${i}`),
    );
    await all(background(), calls, { limit: 8 });
    expect(ran.sort((a, b) => a - b)).toEqual(numbers);
    expect(refused).toBeGreaterThan(0);
  });
});

test.each(["unary", "serverStream", "clientStream", "bidi"])(
  "the throttle is refilled by the successes of %s, which is not retried",
  async (kind) => {
    const work = vi.fn((_, text) => text || Promise.reject(new ConnectError("", Code.Unavailable)));
    const { clientWith } = await hop(everyKind(work), { wire: "memory" });
    const throttle = { maxTokens: 4, tokenRatio: 1 };
    const client = clientWith(createRetryInterceptor({ initialBackoffMs: 0, throttle }));
    const tries = async () => {
      work.mockClear();
      await codeOf(client.get({}));
      return work.mock.calls.length;
    };
    expect([await tries(), await tries()]).toEqual([2, 1]);
    for (let i = 0; i < 3; i++) await call(client, kind, {}, "fine");
    expect(await tries()).toBe(2);
  },
);
