import { spawn } from "node:child_process";
import dns from "node:dns";
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import net from "node:net";
import { setImmediate } from "node:timers/promises";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { connectNodeAdapter, createConnectTransport } from "@connectrpc/connect-node";
import {
  background,
  createBackgroundTasks,
  createClientInterceptor,
  createServerInterceptor,
  current,
  withCancel,
} from "connectrpc-context";
import { createShutdown, recordArrival } from "connectrpc-context/node";
import fastify from "fastify";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { listenOnLoopback } from "../../bench/support/worker.js";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { call, codeOf, deferred, everyKind, forever, MATRIX } from "../support/calls.js";
import { until } from "../support/clock.js";
import { importBlock } from "../support/doc-blocks.js";
import { naming } from "../support/errors.js";
import { isCollected } from "../support/observe.js";
import { hop, listen } from "../support/servers.js";

// TLS with a key that both sides know, which needs no certificate.
const psk = Buffer.alloc(32, 1);
const ciphers = "PSK-AES128-GCM-SHA256";
const SERVER_TLS = { ciphers, pskCallback: () => psk };
const CLIENT_TLS = {
  ciphers,
  pskCallback: () => ({ psk, identity: "test" }),
  checkServerIdentity() {},
};

describe.each([
  ["HTTP/1.1", "http", "1.1", () => http.createServer()],
  ["HTTP/2", "http", "2", () => http2.createServer()],
  ["HTTP/1.1 on TLS", "https", "1.1", () => https.createServer(SERVER_TLS)],
  ["HTTP/2 on TLS", "https", "2", () => http2.createSecureServer(SERVER_TLS)],
  [
    "HTTP/1.1 on an HTTP/2 server",
    "https",
    "1.1",
    () => http2.createSecureServer({ ...SERVER_TLS, allowHTTP1: true }),
  ],
])("createShutdown on %s", (_, scheme, httpVersion, createServer) => {
  async function serving(impl, options = { base: withCancel(background()) }) {
    const codes = [];
    const onCallEnd = ({ code }) => codes.push(code);
    const server = createServer().on(
      "request",
      connectNodeAdapter({
        routes: (router) => router.service(ProbeService, impl),
        interceptors: [createServerInterceptor({ base: options.base, onCallEnd })],
      }),
    );
    const shutDown = createShutdown(server, options);
    const open = new Set();
    server.on("connection", (socket) => open.add(socket.on("close", () => open.delete(socket))));
    const baseUrl = (await listen(server)).replace("http", scheme);
    const nodeOptions = scheme === "https" ? CLIENT_TLS : {};
    const interceptors = [createClientInterceptor()];
    const transport = createConnectTransport({ baseUrl, httpVersion, nodeOptions, interceptors });
    return { server, shutDown, codes, open, client: createClient(ProbeService, transport) };
  }

  test("lets calls and then tasks finish, refuses new calls, and waits no longer", async () => {
    const [entered, answer, finish] = [deferred(), deferred(), deferred()];
    const tasks = createBackgroundTasks();
    const base = withCancel(background());
    const impl = {
      unary: () => entered.resolve() ?? answer.then(() => tasks.start(() => finish) ?? {}),
      async *serverStream() {
        yield {};
        await answer;
      },
    };
    const { client, shutDown, codes, open } = await serving(impl, { base, tasks });
    const running = codeOf(client.unary({}));
    const stream = client.serverStream({})[Symbol.asyncIterator]();
    await Promise.all([entered, stream.next()]);
    const stopped = shutDown(600_000);
    expect(await codeOf(client.put({}))).toBe("Unavailable");
    answer.resolve();
    expect([await running, (await stream.next()).done]).toEqual(["OK", true]);
    await expect.poll(() => open.size).toBe(0);
    expect(base.err).toBeUndefined();
    finish.resolve();
    await stopped;
    expect([codes, base.err.code]).toEqual([["ok", "ok"], Code.Canceled]);
  });

  test.each([
    ["answers", true],
    ["without base, cuts", false],
  ])("%s the calls that outlast the grace period, as Unavailable", async (_, withBase) => {
    const entered = deferred();
    const options = withBase ? { base: withCancel(background()) } : {};
    const work = () => entered.resolve(current()) ?? forever();
    const { client, shutDown, codes, open } = await serving(everyKind(work), options);
    const error = client.unary({}).catch((error) => error);
    const served = await entered;
    await shutDown(10);
    expect([codes, served.err.code, open.size]).toEqual([["unavailable"], Code.Canceled, 0]);
    // Only an answer has the request ID.
    const { code, metadata } = await error;
    expect([code, metadata.has("x-request-id")]).toEqual([Code.Unavailable, withBase]);
  });

  // In one of these turns, the caller's answer to the GOAWAY has been sent and not yet read.
  test.each([0, 1, 2, 3])("a cut %i turns into a shutdown is Unavailable", async (turns) => {
    const entered = deferred();
    const work = () => entered.resolve() ?? forever();
    const { client, shutDown, codes } = await serving(everyKind(work), {});
    const code = codeOf(client.unary({}));
    await entered;
    shutDown(600_000);
    for (let turn = 0; turn < turns; turn++) await setImmediate();
    await shutDown(0);
    expect([await code, codes]).toEqual(["Unavailable", ["unavailable"]]);
  });

  test("lets a long answer that has been ended reach a slow reader", async () => {
    const server = createServer().on("request", (_, res) => res.end(Buffer.alloc(2 ** 24)));
    const shutDown = createShutdown(server);
    const url = (await listen(server)).replace("http", scheme);
    const h1 = () => (scheme === "https" ? https : http).get(url, CLIENT_TLS);
    const sent = httpVersion === "2" ? http2.connect(url, CLIENT_TLS).request() : h1();
    const [response] = await once(sent, "response");
    const stopped = shutDown(600_000);
    await setImmediate();
    const body = await (httpVersion === "2" ? sent : response).toArray();
    expect(Buffer.concat(body).length).toBe(2 ** 24);
    await stopped;
  });

  test("closes an idle connection and one that never speaks", async () => {
    const { client, server, shutDown, open } = await serving(everyKind(String));
    await client.unary({});
    const silent = net.connect(server.address().port, "127.0.0.1").on("error", () => {});
    onTestFinished(() => void silent.destroy());
    await once(server, "connection");
    await shutDown(600_000);
    expect([open.size, server.listening]).toEqual([0, false]);
  });

  test("lets a second call shorten the grace period", async () => {
    const entered = deferred();
    const { client, shutDown } = await serving(everyKind(() => entered.resolve() ?? forever()));
    const code = codeOf(client.unary({}));
    await entered;
    await Promise.all([shutDown(Infinity), shutDown(0)]);
    expect(await code).toBe("Unavailable");
  });
});

const GET = "GET / HTTP/1.1\r\nhost: a\r\n\r\n";

/** A server that has got `count` pipelined requests, and has answered none. */
async function pipelined(count) {
  const responses = [];
  const server = http.createServer((_, res) => responses.push(res));
  const shutDown = createShutdown(server);
  // Not `listen`, which keeps the sockets.
  const socket = net.connect(new URL(await listenOnLoopback(server)).port, "127.0.0.1");
  socket.write(GET.repeat(count));
  await until(() => responses.length === count);
  return { responses, shutDown, socket };
}

test.each(["destroy", "resetAndDestroy"])(
  "nothing is kept of a pipeline that ends by %s",
  async (how) => {
    const { responses, shutDown, socket } = await pipelined(3);
    const closed = new Promise((resolve) => responses[0].req.socket.on("close", resolve));
    socket[how]();
    await closed;
    const last = new WeakRef(responses.splice(0).at(-1));
    expect(await isCollected(last)).toBe(true);
    await shutDown(600_000);
  },
);

test("all the requests of a pipeline are answered in a shutdown", async () => {
  const { responses, shutDown, socket } = await pipelined(3);
  const stopped = shutDown(600_000);
  for (const res of responses) res.end("answer");
  expect(`${Buffer.concat(await socket.toArray())}`.match(/answer/g)).toHaveLength(3);
  await stopped;
});

test.each([
  ["stream", http2, (stream) => () => stream.respond({}, { endStream: true })],
  ["checkContinue", http, (_, res) => () => res.end()],
])("a call on the %s event gets the grace period", async (event, protocol, answerTo) => {
  const [entered, base] = [deferred(), withCancel(background())];
  const server = protocol.createServer();
  const shutDown = createShutdown(server, { base });
  const url = await listen(server.on(event, (...args) => entered.resolve(answerTo(...args))));
  const headers = { expect: "100-continue" };
  const sent =
    protocol === http ? http.get(url, { headers }) : http2.connect(url).request().resume();
  const answer = await entered;
  const stopped = shutDown(600_000);
  await setImmediate();
  expect(base.err).toBeUndefined();
  answer();
  await Promise.all([once(sent, "response"), stopped]);
});

test("the manual's Fastify has one server, whose calls get the grace period", async () => {
  const addresses = ["127.0.0.1", "127.0.0.2"].map((address) => ({ address, family: 4 }));
  const lookup = vi.spyOn(dns, "lookup").mockImplementation((host, options, done = options) => {
    const all = host === "localhost" ? addresses : [{ address: host, family: 4 }];
    process.nextTick(done, null, ...(options.all ? [all] : [all[0].address, 4]));
  });
  onTestFinished(() => lookup.mockRestore());
  const control = fastify();
  await control.listen();
  expect(control.addresses()).toHaveLength(2);
  await control.close();

  const { serve } = await importBlock("docs/shutdown.md", "fastify-shutdown.ts");
  const [entered, answer] = [deferred(), deferred()];
  const app = fastify().get("/", () => entered.resolve() ?? answer);
  const stop = await serve(app, "127.0.0.1", 0);
  expect(app.addresses()).toHaveLength(1);
  const response = fetch(app.listeningOrigin);
  await entered;
  const stopped = stop();
  await setImmediate();
  answer.resolve("whole");
  expect(await (await response).text()).toBe("whole");
  await stopped;
});

test.each(["http", "http2"])("after createShutdown on node:%s, the process exits", async (name) => {
  const script = `
    import { createServer } from "node:${name}";
    import { createShutdown } from "connectrpc-context/node";
    const server = createServer((req, res) => res.end());
    const shutDown = createShutdown(server);
    process.on("SIGTERM", () => shutDown(600_000));
    server.listen(0, "127.0.0.1", () => console.log(server.address().port));`;
  const child = spawn(process.execPath, ["--input-type=module", "-e", script], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  onTestFinished(() => void child.kill("SIGKILL"));
  const url = `http://127.0.0.1:${Number(await once(child.stdout, "data"))}`;
  if (name === "http") await fetch(url);
  else await once(http2.connect(url).request().resume(), "end");
  child.kill("SIGTERM");
  expect(await once(child, "exit")).toEqual([0, null]);
});

test("createShutdown names a bad argument", async () => {
  const server = http.createServer();
  expect(() => createShutdown(() => {})).toThrow(naming("server"));
  expect(() => createShutdown(server, { base: background() })).toThrow(naming("base.cancel"));
  expect(() => createShutdown(server, { tasks: [] })).toThrow(naming("tasks.drain"));
  await expect(createShutdown(server)()).rejects.toThrow(naming("graceMs"));
});

describe.each(MATRIX.filter(({ wire }) => wire !== "memory"))(
  "$kind on $wire",
  ({ wire, kind }) => {
    const cancelled = withCancel(background());
    cancelled.cancel();

    describe.each([
      ["with", recordArrival],
      ["without", undefined],
    ])("%s recordArrival", (_, contextValues) => {
      async function hanging(adapter, options) {
        const [entered, onCallEnd] = [deferred(), vi.fn()];
        const work = () => entered.resolve(current()) ?? forever();
        const server = { onCallEnd };
        const { plain } = await hop(everyKind(work), { wire, server, contextValues, ...adapter });
        const code = codeOf(call(plain, kind, options));
        const { done } = await entered;
        return () => done.then(async () => [await code, onCallEnd.mock.calls[0][0].code]);
      }

      test("shutdownSignal is Unavailable, whatever its reason", async () => {
        const aborted = new ConnectError("stop", Code.Aborted);
        for (const reason of [undefined, "SIGTERM", new Error("stop"), cancelled.err, aborted]) {
          const shutdown = new AbortController();
          const codes = await hanging({ shutdownSignal: shutdown.signal });
          shutdown.abort(reason);
          expect(await codes()).toEqual(["Unavailable", "unavailable"]);
        }
      });

      test("a caller's cancel stays one", async () => {
        const caller = new AbortController();
        const shutdownSignal = new AbortController().signal;
        const codes = await hanging({ shutdownSignal }, { signal: caller.signal });
        caller.abort();
        expect(await codes()).toEqual(["Canceled", "canceled"]);
      });
    });
  },
);
