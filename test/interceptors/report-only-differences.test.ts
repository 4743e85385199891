// The differences from no library that `enforce: false` does not undo. The manual has the same list.
import { readFileSync } from "node:fs";
import http2 from "node:http2";
import { Code, ConnectError } from "@connectrpc/connect";
import { createClientInterceptor, createServerInterceptor } from "connectrpc-context";
import { createGrpcClientInterceptor } from "connectrpc-context/grpc-js";
import { expect, test } from "vitest";
import { codeOf, deferred, everyKind, failure } from "../support/calls.js";
import { callGrpc, dialGrpc, everyGrpcKind, serveGrpc } from "../support/grpc-js.js";
import { dial, hop, listen } from "../support/servers.js";

const WITH = {
  server: () => [createServerInterceptor({ enforce: false })],
  client: () => [createClientInterceptor()],
  grpcJs: () => [createGrpcClientInterceptor()],
};
const WITHOUT = { server: () => [], client: () => [], grpcJs: () => [] };

/** The error that a caller gets from a handler that does `work`. */
async function errorOf(use, work, options) {
  const { plain } = await hop(everyKind(work), { interceptors: use.server(), ...options });
  return await failure(plain.unary({}));
}
const shown = ({ code, rawMessage }) => `${Code[code]}: ${rawMessage}`;
const rawServer = (onStream) =>
  listen(http2.createServer().on("stream", (stream) => onStream(stream.on("error", () => {}))));

/** For each case: what to run, and its result with no library and with it. */
const DIFFERENCES = {
  "A connection breaks during a call": [
    async (use) => {
      const url = await rawServer((stream) => stream.session.destroy());
      return (await codeOf(dial(url, use.client()).unary({}))) === "Unavailable";
    },
    false,
    true,
  ],
  "A server refuses a call unprocessed": [
    async (use) => {
      let streams = 0;
      const url = await rawServer(
        (stream) => ++streams && stream.close(http2.constants.NGHTTP2_REFUSED_STREAM),
      );
      await codeOf(dial(url, use.client()).unary({}));
      return streams;
    },
    1,
    4,
  ],
  "A handler lets a callee's error pass": [
    async (use) => {
      const refuse = () =>
        Promise.reject(new ConnectError("no", Code.NotFound, { "x-shard": "7" }));
      const client = (await hop(everyKind(refuse))).clientWith(...use.client());
      const { metadata } = await errorOf(use, () => client.unary({}));
      return metadata.get("x-shard");
    },
    // Later versions of Connect mark such an error, and drop its headers too.
    "isWireError" in new ConnectError("") ? null : "7",
    null,
  ],
  "It lets a grpc-js callee's error pass": [
    async (use) => {
      const refuse = () => Promise.reject({ code: Code.NotFound, details: "no such row" });
      const client = dialGrpc((await serveGrpc(everyGrpcKind(refuse), [])).url, use.grpcJs());
      return shown(await errorOf(use, () => callGrpc(client, "unary")));
    },
    "Internal: internal error",
    "NotFound: the request failed",
  ],
  "It throws for a timeout or an abort of its own": [
    async (use) => {
      const reasons = [new DOMException("late", "TimeoutError"), AbortSignal.abort().reason];
      const errors = reasons.map((reason) => errorOf(use, () => Promise.reject(reason)));
      return (await Promise.all(errors)).map(({ code }) => Code[code]);
    },
    ["Internal", "Internal"],
    ["DeadlineExceeded", "Canceled"],
  ],
  "It stops for Connect's `shutdownSignal`": [
    async (use) => {
      const stopping = new AbortController();
      const work = ({ signal }) => stopping.abort(new Error("deploy")) ?? signal.throwIfAborted();
      return Code[(await errorOf(use, work, { shutdownSignal: stopping.signal })).code];
    },
    "Internal",
    "Unavailable",
  ],
  "An interceptor stops reading a handler's stream": [
    async (use) => {
      const closed = deferred();
      async function* serverStream() {
        try {
          yield {};
        } catch {
          closed.resolve("catch");
        } finally {
          closed.resolve("finally");
        }
      }
      async function* first(messages) {
        for await (const message of messages) return yield message;
      }
      const shortening = (next) => (req) =>
        next(req).then((res) => ({ ...res, message: first(res.message) }));
      const { plain } = await hop(
        { serverStream },
        { interceptors: [shortening, ...use.server()] },
      );
      for await (const _ of plain.serverStream({}));
      return await closed;
    },
    "finally",
    "catch",
  ],
  "Any call": [
    async (use) => {
      const work = ({ requestHeader }) =>
        ["x-request-id", "traceparent"].filter((name) => requestHeader.has(name)).join();
      const { clientWith } = await hop(everyKind(work), { interceptors: [] });
      return (await clientWith(...use.client()).unary({})).text;
    },
    "",
    "x-request-id,traceparent",
  ],
};

test.each(Object.entries(DIFFERENCES))("%s", async (_, [resultOf, alone, ours]) => {
  expect([await resultOf(WITHOUT), await resultOf(WITH)]).toEqual([alone, ours]);
});

test("the manual lists these, before its first step", () => {
  const [before] = readFileSync("docs/adoption.md", "utf8").split("\n1. ");
  const cases = [...before.matchAll(/^\| (.+?) +\|/gm)].map(([, name]) => name).slice(2);
  expect(cases).toEqual(Object.keys(DIFFERENCES));
});
