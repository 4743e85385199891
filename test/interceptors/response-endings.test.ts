// Each way in which a response can end with no status of its handler's, beside grpc-js alone.
import http from "node:http";
import { Code, ConnectError } from "@connectrpc/connect";
import grpc from "@grpc/grpc-js";
import {
  background,
  createClientInterceptor,
  createRetryInterceptor,
  run,
  withTimeout,
} from "connectrpc-context";
import { createGrpcClientInterceptor } from "connectrpc-context/grpc-js";
import { describe, expect, test } from "vitest";
import { call, codeOf, deferred, everyKind, FETCH_WIRES, SOCKET_WIRES } from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { callGrpc, dialGrpc } from "../support/grpc-js.js";
import { rawPeer } from "../support/raw-peer.js";
import { dial, hop, listen } from "../support/servers.js";

const MESSAGE = Buffer.from("\x0a\x04text");
const ENVELOPE = Buffer.concat([Buffer.of(0, 0, 0, 0, MESSAGE.length), MESSAGE]);

/** What a peer sends before it ends the response. */
function begin(peer, place, wire, kind) {
  if (place === "before the headers") return;
  const isBare = wire.startsWith("connect") && kind === "unary";
  const type =
    { "grpc/2": "grpc", "grpc-js": "grpc", "grpc-web/2": "grpc-web+proto" }[wire] ??
    "connect+proto";
  const fields = isBare
    ? { "content-type": "application/proto", "content-length": MESSAGE.length }
    : { "content-type": `application/${type}` };
  peer.headers({ ":status": 200, ...fields });
  const body = isBare ? MESSAGE : ENVELOPE;
  if (place !== "after the headers")
    peer.data(place === "inside a message" ? body.subarray(0, -2) : body);
}

const BEGUN = ["after the headers", "inside a message", "after a message"];
const ANYWHERE = ["before the headers", ...BEGUN];
const reset = (code) => (peer) => peer.reset(code);
const httpStatus = (status) => (peer) => peer.headers({ ":status": status }, true);
const envoy = (peer) =>
  peer.headers(
    {
      ":status": 200,
      "content-type": "application/grpc",
      "grpc-status": 14,
      "grpc-message": "upstream request timeout",
    },
    true,
  );

/** The ending, where it can come, the code with the library, and that of grpc-js alone if it is another. */
const ENDINGS = [
  ["NO_ERROR", reset(0), ANYWHERE, "Unavailable", "Internal"],
  ["INTERNAL_ERROR", reset(2), ANYWHERE, "Internal"],
  ["REFUSED_STREAM", reset(7), ["before the headers"], "Unavailable"],
  ["CANCEL", reset(8), ANYWHERE, "Unavailable", "Canceled"],
  ["a cut", (peer) => peer.cut(), ANYWHERE, "Unavailable"],
  ...[502, 503, 504].map((status) => [
    `HTTP ${status}`,
    httpStatus(status),
    ["before the headers"],
    "Unavailable",
  ]),
  ["HTTP 500", httpStatus(500), ["before the headers"], "Unknown"],
  ["HTTP 408", httpStatus(408), ["before the headers"], "Unknown"],
  ["Envoy's timeout", envoy, ["before the headers"], "Unavailable"],
  ["ENHANCE_YOUR_CALM", reset(11), ANYWHERE, "Internal", "ResourceExhausted"],
  ["INADEQUATE_SECURITY", reset(12), ANYWHERE, "Internal", "PermissionDenied"],
];

/** Calls with 800 ms to send and a reserve of 200, and has the peer end the call after `ms`. */
async function endedAfter(ms, clock, send, end) {
  let [arrived, answer] = [deferred(), (peer) => arrived.resolve(peer)];
  const url = await rawPeer((peer) => answer(peer));
  const code = codeOf(run(withTimeout(background(), 1000), () => send(url)));
  const peer = await arrived;
  await clock.advance(ms);
  answer = end;
  end(peer);
  return await code;
}

function sender(wire, kind, isAlone) {
  if (wire !== "grpc-js")
    return (url) => call(dial(url, [createClientInterceptor({ reserveMs: 200 })], wire), kind);
  return (url) =>
    callGrpc(dialGrpc(url, isAlone ? [] : [createGrpcClientInterceptor({ reserveMs: 200 })]), kind);
}

describe.each(["grpc/2", "grpc-web/2", "connect/2", "grpc-js"])("on %s", (wire) => {
  describe.each(["unary", "serverStream"])("%s", (kind) => {
    // The transports share the code that reads a reset, and client-errors.test.ts has the logic.
    const hasAll = kind === "unary" && (wire === "grpc/2" || wire === "grpc-js");
    const endings = ENDINGS.filter(([name]) => hasAll || /NO_ERROR|a cut|504/.test(name));
    test.each(endings)("%s", async (_, end, places, code, ofGrpcJs = code) => {
      const clock = manualClock();
      for (const place of places) {
        // A unary response of the Connect protocol is whole with its message.
        if (wire === "connect/2" && kind === "unary" && place === "after a message") continue;
        const ending = (peer) => begin(peer, place, wire, kind) ?? end(peer);
        const codes = [];
        for (const ms of [100, 800])
          codes.push(await endedAfter(ms, clock, sender(wire, kind), ending));
        const own = wire === "grpc-js" && code !== "Unavailable" ? ofGrpcJs : code;
        expect.soft([place, ...codes]).toEqual([place, own, "DeadlineExceeded"]);
        if (wire === "grpc-js")
          expect
            .soft([place, await endedAfter(100, clock, sender(wire, kind, true), ending)])
            .toEqual([place, ofGrpcJs]);
      }
    });
  });
});

test.each(["Canceled", "Internal"])(
  "on grpc-js, a later interceptor's %s with no details stays",
  async (name) => {
    const status = new grpc.StatusBuilder().withCode(Code[name]).withMetadata(new grpc.Metadata());
    const listener = { onReceiveStatus: (_, next) => next(status.build()) };
    const start = (metadata, _, next) => next(metadata, listener);
    const later = (options, nextCall) => new grpc.InterceptingCall(nextCall(options), { start });
    const url = await rawPeer(httpStatus(503));
    const codeWith = (...chain) => codeOf(callGrpc(dialGrpc(url, [...chain, later]), "unary"));
    expect([await codeWith(), await codeWith(createGrpcClientInterceptor())]).toEqual([name, name]);
  },
);

describe.each(["grpc/2", "grpc-web/2", "connect/2"])("on %s", (wire) => {
  test.each(["unary", "serverStream"])(
    "%s is retried when it is cut inside its first message",
    async (kind) => {
      let requests = 0;
      const url = await rawPeer(
        (peer) => ++requests && (begin(peer, "inside a message", wire, kind) ?? peer.reset(0)),
      );
      const retry = createRetryInterceptor({
        applies: () => true,
        streams: true,
        initialBackoffMs: 0,
      });
      const code = await codeOf(call(dial(url, [createClientInterceptor(), retry], wire), kind));
      expect([code, requests]).toEqual(["Unavailable", 3]);
    },
  );

  test.each([
    ...(wire === "connect/2"
      ? []
      : [["a clean end and no status", (peer) => peer.data(Buffer.of(), true)]]),
    ["a message that cannot be parsed", (peer) => peer.data(Buffer.of(0, 0, 0, 0, 1, 0xff), true)],
    [
      "a last frame with no status",
      (peer) => {
        if (wire === "grpc/2") peer.headers({ "grpc-message": "none" }, true);
        else peer.data(Buffer.of(wire === "connect/2" ? 2 : 0x80, 0, 0, 0, 3, 97, 58, 98), true);
      },
    ],
  ])("a whole stream with %s keeps its code", async (_, end) => {
    const url = await rawPeer((peer) => begin(peer, "after a message", wire) ?? end(peer));
    const codeWith = (...chain) => codeOf(call(dial(url, chain, wire), "serverStream"));
    const alone = await codeWith();
    expect([await codeWith(createClientInterceptor()), alone === "Unavailable"]).toEqual([
      alone,
      false,
    ]);
  });
});

describe.each([...SOCKET_WIRES, ...FETCH_WIRES])("on %s, in the reserve", (wire) => {
  async function inReserve(serve) {
    const [clock, entered, gate] = [manualClock(), deferred(), deferred()];
    const client = dial(
      await serve(() => entered.resolve() ?? gate),
      [createClientInterceptor({ reserveMs: 200 })],
      wire,
    );
    const code = codeOf(run(withTimeout(background(), 1000), () => client.unary({})));
    await entered;
    await clock.advance(850);
    gate.resolve();
    return await code;
  }

  test("a handler's own status stays", async () => {
    const [code, message] = ["Unavailable", "Stream closed with error code NGHTTP2_CANCEL"];
    const failing = (wait) =>
      everyKind(() => wait().then(() => Promise.reject(new ConnectError(message, Code[code]))));
    expect(
      await inReserve(async (wait) => (await hop(failing(wait), { wire, interceptors: [] })).url),
    ).toBe(code);
  });

  if (wire.endsWith("1.1")) {
    test.each([
      ["a 504", (res) => res.writeHead(504).end("upstream request timeout")],
      ["a cut", (res) => res.destroy()],
    ])("%s is DeadlineExceeded", async (_, end) => {
      const serve = (wait) => listen(http.createServer((_, res) => wait().then(() => end(res))));
      expect(await inReserve(serve)).toBe("DeadlineExceeded");
    });
  }
});
