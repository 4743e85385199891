// A part is never taken for a whole, and what happens to one call's stream changes no other call.
import { errorMonitor, once } from "node:events";
import http2 from "node:http2";
import net from "node:net";
import { setImmediate, setTimeout } from "node:timers/promises";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import {
  connectNodeAdapter,
  createGrpcTransport,
  Http2SessionManager,
} from "@connectrpc/connect-node";
import {
  background,
  callOptions,
  createClientInterceptor,
  createRetryInterceptor,
  run,
  withCancel,
  withRequestId,
} from "connectrpc-context";
import { createGrpcClientInterceptor } from "connectrpc-context/grpc-js";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import {
  call,
  codeOf,
  collect,
  deferred,
  everyKind,
  KINDS,
  SOCKET_WIRES,
} from "../support/calls.js";
import { until } from "../support/clock.js";
import { dialGrpc } from "../support/grpc-js.js";
import { rawPeer } from "../support/raw-peer.js";
import { dial, listen, serve } from "../support/servers.js";

const PARTS = ["a", "b", "c"];
const MESSAGE = Buffer.from("\x0a\x04text");
const [RST_STREAM, PREFACE] = [3, 24];

/** A relay to `url` that holds each reset back, with all that follows it, as a slow network may. */
function delayingResets(url) {
  const relay = net.createServer(async (socket) => {
    const onward = net.connect(new URL(url).port, "127.0.0.1").setNoDelay();
    for (const one of [socket, onward]) one.on("error", () => {});
    onward.pipe(socket.setNoDelay());
    let [unread, skip] = [Buffer.of(), PREFACE];
    const sizeOfNext = () =>
      unread.length < skip + 9 ? Infinity : skip + 9 + unread.readUIntBE(skip, 3);
    try {
      for await (const bytes of socket) {
        for (unread = Buffer.concat([unread, bytes]); unread.length >= sizeOfNext(); skip = 0) {
          if (unread[skip + 3] === RST_STREAM) await setTimeout(8);
          onward.write(unread.subarray(0, sizeOfNext()));
          unread = unread.subarray(sizeOfNext());
        }
      }
    } catch {
      // The test is over.
    }
    onward.destroy();
  });
  return listen(relay);
}

/** A callee with no library, and what its handlers have taken for whole requests. */
async function callee(wire) {
  const stored = [];
  const store = (texts) => stored.push(texts.join("")) && { text: "abc" };
  const upload = async (requests) => store((await collect(requests)).map(({ text }) => text));
  const inParts = ({ text }) => [...text].map((part) => ({ text: part }));
  const impl = {
    unary: ({ text }) => store([text]),
    get: () => ({}),
    clientStream: upload,
    async *serverStream({ text }) {
      yield* inParts(store([text]));
    },
    async *bidi(requests) {
      yield* inParts(await upload(requests));
    },
  };
  const url = await serve(impl, { wire, interceptors: [] });
  return { stored, url: wire.endsWith("/2") ? await delayingResets(url) : url };
}

/** Sends the parts as a call of `kind`, and gives the text of its answer. */
async function viaConnect(client, kind, pause) {
  async function* parts() {
    for (const text of PARTS) yield await pause().then(() => ({ text }));
  }
  const result = client[kind](/unary|server/.test(kind) ? { text: "abc" } : parts());
  const messages = Symbol.asyncIterator in result ? await collect(result) : [await result];
  return messages.map(({ text }) => text).join("");
}

function viaGrpcJs(client, kind, pause) {
  return new Promise((resolve, reject) => {
    const args = /unary|server/.test(kind) ? [{ text: "abc" }] : [];
    const callback = (error, message) => (error ? reject(error) : resolve(message.text));
    const stream = client[kind](...args, ...(/unary|client/.test(kind) ? [callback] : []));
    if (/server|bidi/.test(kind))
      stream.toArray().then((all) => resolve(all.map(({ text }) => text).join("")), reject);
    async function write() {
      for (const text of PARTS) stream.write(await pause().then(() => ({ text })));
      stream.end();
    }
    if (args.length === 0) void write();
  });
}

const tracing = (next) => (req) => {
  const header = new Headers(req.header);
  header.set("traceparent", `00-${"1".repeat(32)}-${"2".repeat(16)}-01`);
  return next({ ...req, header });
};
const CHAINS = {
  defaults: () => [createClientInterceptor()],
  "no IDs": () => [createClientInterceptor({ sendIds: false })],
  "a later interceptor that replaces the headers": () => [createClientInterceptor(), tracing],
  retries: () => [
    createRetryInterceptor({ applies: () => true, streams: true }),
    createClientInterceptor(),
  ],
};

test.each([...SOCKET_WIRES, "grpc-js"])(
  "on %s, a call that is cancelled at any turn is whole or absent",
  async (wire) => {
    const isGrpcJs = wire === "grpc-js";
    const { url, stored } = await callee(isGrpcJs ? "grpc/2" : wire);
    const kinds = KINDS.filter((kind) => kind !== "bidi" || !wire.endsWith("1.1"));
    const plans = fc.record({
      kind: fc.constantFrom(...kinds),
      chain: fc.constantFrom(...Object.keys(CHAINS)),
      isConnected: fc.boolean(),
      turns: fc.nat(8),
      microtasks: fc.nat(12),
    });
    const codes = new Set();
    const property = fc.asyncProperty(
      plans,
      async ({ kind, chain, isConnected, turns, microtasks }) => {
        const client = isGrpcJs
          ? dialGrpc(url, [createGrpcClientInterceptor({ sendIds: chain !== "no IDs" })])
          : dial(url, CHAINS[chain](), wire);
        const ask = isGrpcJs ? viaGrpcJs : viaConnect;
        if (isConnected) await ask(client, "unary");
        stored.length = 0;
        const ctx = withCancel(background());
        const answer = run(ctx, () => ask(client, kind, setImmediate)).catch(
          ({ code }) => Code[code],
        );
        for (let turn = 0; turn < turns ** 2 / 3; turn++) await setImmediate();
        for (let task = 0; task < microtasks; task++) await null;
        ctx.cancel();
        codes.add(await answer);
        // This call is behind the cancelled one on its connection.
        await ask(client, "unary");
        expect([["abc"], ["abc", "abc"]]).toContainEqual(stored);
      },
    );
    await fc.assert(property, { seed: 38, numRuns: 120, endOnFailure: true });
    expect([...codes].filter((code) => code !== "abc")).toEqual(["Canceled"]);
  },
);

test("the stream of a call with no library is left alone, also beside one with it", async () => {
  const { url, stored } = await callee("grpc/2");
  const gate = deferred();
  const held = dial(url, [
    createClientInterceptor(),
    (next) => (req) => gate.then(() => next(req)),
  ]);
  const ours = viaConnect(held, "clientStream", setImmediate);
  const sessionManager = new Http2SessionManager(url);
  onTestFinished(() => sessionManager.abort());
  const stream = await sessionManager.request(
    "POST",
    `/${ProbeService.typeName}/ClientStream`,
    {},
    {},
  );
  expect([Object.hasOwn(stream, "push"), stream.listenerCount("aborted")]).toEqual([false, 0]);
  stream.on("error", () => {});
  gate.resolve();
  expect([await ours, stored]).toEqual(["abc", ["abc"]]);
});

describe.each(Object.entries(CHAINS).slice(0, 3))("with %s", (_, chain) => {
  const bare = (peer, fields) =>
    peer.headers({ ":status": 200, "content-type": "application/proto", ...fields });

  test("the refusal of a later interceptor's own call does not repeat a write", async () => {
    const [{ url, stored }, refusing] = [
      await callee("grpc/2"),
      await rawPeer((peer) => peer.reset(7)),
    ];
    const audit = (next) => async (req) => {
      const res = await next(req);
      await dial(refusing).unary({}, { headers: req.header });
      return res;
    };
    const code = await codeOf(dial(url, [...chain(), audit]).unary({ text: "once" }));
    expect([code === "OK", stored]).toEqual([false, ["once"]]);
  });

  test("of calls with one request ID, only the one that was refused is sent again", async () => {
    let count = 0;
    const url = await rawPeer((peer) =>
      ++count === 2 ? peer.reset(7) : bare(peer) && peer.data(MESSAGE, true),
    );
    const client = dial(url, chain(), "connect/2");
    const options = callOptions(withRequestId(background()));
    const codes = await Promise.all(PARTS.map(() => codeOf(client.unary({}, options))));
    expect([codes, count]).toEqual([["OK", "OK", "OK"], 4]);
  });

  test.each([
    ["reset", 0],
    ["reset", 3],
    ["reset", MESSAGE.length],
    ["cut", 0],
  ])(
    "a unary response with no length that is %s after %i bytes is Unavailable",
    async (how, length) => {
      const peers = [];
      const url = await rawPeer((peer) => peers.push(peer));
      const client = dial(url, chain(), "connect/2");
      const codes = PARTS.map(() => codeOf(client.unary({})));
      await until(() => peers.length === 3);
      for (const peer of peers) bare(peer);
      peers[0].data(MESSAGE, true);
      peers[2].data(Buffer.of(0xff), true);
      peers[1].data(MESSAGE.subarray(0, length));
      if (how === "cut") peers[1].goAway();
      peers[1][how](0);
      expect(await Promise.all(codes)).toEqual(["OK", "Unavailable", "Internal"]);
    },
  );

  test("one that is reset after all of its length is whole", async () => {
    const url = await rawPeer((peer) => {
      bare(peer, { "content-length": MESSAGE.length });
      peer.data(MESSAGE);
      peer.reset(0);
    });
    expect(await call(dial(url, chain(), "connect/2"), "unary")).toBe("text");
  });
});

describe.each(["grpc/2", "grpc-web/2", "connect/2"])("on %s", (wire) => {
  test.each([undefined, Code.NotFound])(
    "a stream that is read after its end with %s is as without the library",
    async (code) => {
      async function* serverStream() {
        yield* PARTS.map((text) => ({ text }));
        if (code) throw new ConnectError("", code);
      }
      const routes = (router) => router.service(ProbeService, { serverStream });
      const server = http2.createServer(connectNodeAdapter({ routes }));
      const url = await listen(server);
      async function readLate(chain, isDrained) {
        const [opened, stream] = [once(server, "stream"), dial(url, chain, wire).serverStream({})];
        const [served] = await opened;
        const { session } = served;
        await once(served, "close");
        await new Promise((resolve) => session.ping(resolve));
        if (isDrained) session.close();
        // The client has read all that came before an answer on another connection.
        await collect(dial(url, [], wire).serverStream({})).catch(() => {});
        return await codeOf(collect(stream));
      }
      for (const isDrained of [false, true]) {
        const allowed = [Code[code] ?? "OK", await readLate([], isDrained)];
        for (const chain of [CHAINS.defaults(), CHAINS.retries(), CHAINS.retries().reverse()])
          expect(allowed).toContain(await readLate(chain, isDrained));
      }
    },
  );
});

test("a call just after a GOAWAY on an idle connection leaves no uncaught error", async () => {
  const routes = (router) =>
    router.service(
      ProbeService,
      everyKind(() => "served"),
    );
  const server = http2.createServer(connectNodeAdapter({ routes }));
  const baseUrl = await listen(server);
  const sessionManager = new Http2SessionManager(baseUrl);
  onTestFinished(() => sessionManager.abort());
  const transport = createGrpcTransport({
    baseUrl,
    sessionManager,
    interceptors: [createClientInterceptor()],
  });
  const client = createClient(ProbeService, transport);
  const [[accepted], stream] = await Promise.all([
    once(server, "session"),
    sessionManager.request("GET", "/", {}, {}),
  ]);
  const { session } = stream;
  await Promise.all([once(stream.resume(), "close"), client.unary({})]);
  await until(() => sessionManager.state() === "idle");

  const [next, isUncaught] = [deferred(), deferred()];
  session.once("goaway", () => next.resolve(call(client, "unary")));
  session.once(errorMonitor, () => isUncaught.resolve(session.listenerCount("error") === 0));
  session.once("close", () => isUncaught.resolve(false));
  accepted.close();
  expect([await next, await isUncaught]).toEqual(["served", false]);
});
