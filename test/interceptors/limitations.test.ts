// What the manual says of Connect's own checks. A newer Connect that changes one fails here.
import http from "node:http";
import http2 from "node:http2";
import { Code, ConnectError } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import grpc from "@grpc/grpc-js";
import {
  background,
  createClientInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  run,
  withTimeout,
} from "connectrpc-context";
import { recordArrival } from "connectrpc-context/node";
import { expect, onTestFinished, test } from "vitest";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { call, codeOf, everyKind, failure, SOCKET_WIRES } from "../support/calls.js";
import { manualClock, until } from "../support/clock.js";
import { importBlock } from "../support/doc-blocks.js";
import { callGrpc, everyGrpcKind, serveGrpc } from "../support/grpc-js.js";
import { PROBE } from "../support/grpc-js-probe.js";
import { hop, listen } from "../support/servers.js";

async function recording(work, adapter) {
  const codes = [];
  const server = { onCallEnd: ({ code }) => codes.push(code), ...adapter.server };
  return { codes, ...(await hop(everyKind(work), { ...adapter, server })) };
}

test.each([
  ["over readMaxBytes", { readMaxBytes: 5 }, {}, "ResourceExhausted"],
  [
    "over the adapter's maxTimeoutMs",
    { maxTimeoutMs: 5000 },
    { timeoutMs: 60_000 },
    "InvalidArgument",
  ],
  ["with a malformed timeout", {}, { headers: { "grpc-timeout": "soon" } }, "InvalidArgument"],
])("a request %s has no ID and no record", async (_, adapter, options, code) => {
  const { plain, codes } = await recording(String, adapter);
  const error = await failure(call(plain, "unary", options, "far too long"));
  expect([Code[error.code], error.metadata.get("x-request-id"), codes]).toEqual([code, null, []]);
});

test("the interceptor's maxTimeoutMs shortens what the adapter's refuses", async () => {
  const left = () => `${current().remainingMs()}`;
  const { plain } = await recording(left, { server: { maxTimeoutMs: 5000 } });
  manualClock();
  expect(await call(plain, "unary", { timeoutMs: 60_000 })).toBe("5000");
});

test.each(SOCKET_WIRES)(
  "on %s, a response over writeMaxBytes is recorded with another code",
  async (wire) => {
    const { plain, codes } = await recording(() => "x".repeat(2000), { wire, writeMaxBytes: 1000 });
    for (const kind of ["unary", "clientStream", "serverStream"]) {
      expect(await codeOf(call(plain, kind))).toBe("ResourceExhausted");
    }
    await expect.poll(() => codes).toEqual(["ok", "canceled", "canceled"]);
  },
);

test("a gRPC client's own retry policy repeats a grpc-js server's error, and not a Connect server's", async () => {
  const retryPolicy = {
    maxAttempts: 3,
    initialBackoff: "0.001s",
    maxBackoff: "0.001s",
    backoffMultiplier: 1,
    retryableStatusCodes: ["UNAVAILABLE"],
  };
  const config = JSON.stringify({ methodConfig: [{ name: [{}], retryPolicy }] });
  const attempts = [0, 0];
  const servers = [
    await serveGrpc(
      everyGrpcKind(() => ++attempts[0] && Promise.reject({ code: Code.Unavailable })),
      [],
    ),
    await hop(
      everyKind(() => ++attempts[1] && Promise.reject(new ConnectError("", Code.Unavailable))),
    ),
  ];
  for (const { url } of servers) {
    const Client = grpc.makeGenericClientConstructor(PROBE, "ProbeService");
    const client = new Client(new URL(url).host, grpc.credentials.createInsecure(), {
      "grpc.service_config": config,
      "grpc.enable_http_proxy": 0,
    });
    onTestFinished(() => client.close());
    await codeOf(callGrpc(client, "unary"));
  }
  expect(attempts).toEqual([3, 1]);
});

test.each([
  ["before", "4000"],
  ["after", "5000"],
])("a second that is spent %s the client interceptor leaves %s ms to send", async (place, sent) => {
  const { clientWith } = await hop(everyKind(() => `${current().remainingMs()}`));
  const clock = manualClock();
  const slow = (next) => (req) => clock.advance(1000).then(() => next(req));
  const chain = [slow, createClientInterceptor()];
  const client = clientWith(...(place === "before" ? chain : chain.reverse()));
  expect(await run(withTimeout(background(), 5000), () => call(client, "unary"))).toBe(sent);
});

test("retries use the connection of their first attempt, and stop once a tenth of attempts fail", async () => {
  const [peers, attempts] = [new Set(), { first: 0, again: 0 }];
  function work({ requestHeader }) {
    const isFirst = !requestHeader.has("grpc-previous-rpc-attempts");
    attempts[isFirst ? "first" : "again"]++;
    if (isFirst && attempts.first % 5 === 0) throw new ConnectError("", Code.Unavailable);
  }
  const server = { onCallEnd: ({ peer }) => peers.add(peer) };
  const { clientWith } = await hop(everyKind(work), { server, contextValues: recordArrival });
  const client = clientWith(createRetryInterceptor({ initialBackoffMs: 0 }));
  for (let calls = 0; calls < 200; calls++) await codeOf(client.get({}));
  expect([peers.size, attempts.again > 0, attempts.again < 12]).toEqual([1, true, true]);
});

test.each([http, http2])(
  "a unary body that stalls outlasts maxTimeoutMs, but not the manual's limit (%#)",
  async (protocol) => {
    const { limitUploads } = await importBlock("docs/deadlines.md", "limit-uploads.ts");
    const [arrived, ends] = [[], []];
    const adapter = connectNodeAdapter({
      interceptors: [
        createServerInterceptor({ maxTimeoutMs: 1000, onCallEnd: (end) => ends.push(end) }),
      ],
      contextValues: (req) => arrived.push(req) && recordArrival(req),
      routes: (router) => router.service(ProbeService, everyKind(String)),
    });
    const url = await listen(protocol.createServer(limitUploads(adapter, 5000)));
    const clock = manualClock();
    const [path, headers] = [
      "/probe.v1.ProbeService/Unary",
      { "content-type": "application/json" },
    ];
    const request =
      protocol === http
        ? http.request(url + path, { method: "POST", headers })
        : http2
            .connect(url)
            .on("error", () => {})
            .request({ ":method": "POST", ":path": path, ...headers });
    let isClosed = false;
    request
      .on("error", () => {})
      .on("close", () => {
        isClosed = true;
      })
      .write("{");
    await until(() => arrived.length);
    await clock.advance(4999);
    expect([isClosed, ends]).toEqual([false, []]);
    await clock.advance(1);
    await until(() => isClosed);
  },
);
