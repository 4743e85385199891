// Scenarios that run with the interceptors and without, and must look the same to both ends.
// The intended differences are the request ID and the trace headers, which `seen` leaves out, and
// the cases of grpc-js-contexts.test.ts, where a call ends or runs under its context.
import grpc from "@grpc/grpc-js";
import {
  createGrpcClientInterceptor,
  createGrpcServerInterceptor,
} from "connectrpc-context/grpc-js";
import fc from "fast-check";
import { expect, test } from "vitest";
import { deferred, KINDS } from "../support/calls.js";
import { dialGrpc, metadataOf, serveGrpc } from "../support/grpc-js.js";
import { PROBE } from "../support/grpc-js-probe.js";

const OURS = /^(x-request-id|traceparent|date|x-play)$/;
const seen = (metadata) => Object.entries(metadata.toJSON()).filter(([name]) => !OURS.test(name));

const UNENCODABLE = Object.defineProperty({}, "text", { get: () => JSON.parse("{") });

const TRAILERS = [
  undefined,
  { location: "/there", "set-cookie": "a=1" },
  { "grpc-status-details-bin": Buffer.of(0x08, 0x05, 0x78, 0x01), location: "/there" },
  { "grpc-status-details-bin": Buffer.of(0xff), "x-own": "1" },
  { "x-bin": [Buffer.of(0), Buffer.of(255)], "x-many": ["1", "2"] },
];

/** A user's client interceptors. Each notes what its listener gets. */
const USERS = {
  none: () => [],
  passing: (note) => [listening(note, (deliver) => deliver())],
  slow: (note) => [listening(note, setImmediate)],
  /** Holds the answer until the status has come, as the usual retry interceptor does. */
  holding: (note) => [
    (options, nextCall) => {
      if (options.method_definition.responseStream)
        return new grpc.InterceptingCall(nextCall(options));
      let release;
      const listener = {
        onReceiveMessage(message, next) {
          note("held", message);
          release = () => next(message);
        },
        onReceiveStatus: (status, next) => release() ?? next(status),
      };
      const start = (metadata, _, next) => next(metadata, listener);
      return new grpc.InterceptingCall(nextCall(options), { start });
    },
  ],
};

const listening = (note, when) => (options, nextCall) => {
  const listener = {
    onReceiveMessage: (message, next) => note("passed", message) ?? next(message),
    onReceiveStatus: (status, next) => note("passed", status.code) ?? next(status),
  };
  const start = (metadata, _, next) => when(() => next(metadata, listener));
  return new grpc.InterceptingCall(nextCall(options), { start });
};

const OPTIONS = [{}, { trust: true }, { trust: false }];

const scenarios = fc.record({
  kind: fc.constantFrom(...KINDS),
  requests: fc.nat(3),
  answers: fc.nat(3),
  header: fc.boolean(),
  code: fc.constantFrom(0, 0, 0, 1, 2, 4, 5, 14, 17, 100),
  details: fc.constantFrom("", "gone", "é 100%", "[not_found] x"),
  trailer: fc.constantFrom(...TRAILERS),
  /** Sends a request that the server's limit refuses, or one that cannot be encoded. */
  fault: fc.constantFrom(undefined, undefined, undefined, "long", "unencodable"),
  user: fc.constantFrom(...Object.keys(USERS)),
  userFirst: fc.boolean(),
  options: fc.nat(OPTIONS.length - 1),
});

function handlerFor(plan, note) {
  return (call, callback) => {
    note("began", call.request, seen(call.metadata), call.getDeadline(), call.getPath());
    if (call.request) answer();
    else call.on("data", (request) => note("data", request)).on("end", answer);

    function answer() {
      const { code, details } = plan;
      const metadata = plan.trailer && metadataOf(plan.trailer);
      if (plan.header) call.sendMetadata(metadataOf({ "x-header": "1" }));
      if (callback) return callback(code ? { code, details } : null, { text: "only" }, metadata);
      for (let i = 0; i < plan.answers; i++) call.write({ text: `${i}` }, () => note("written"));
      return code ? call.emit("error", { code, details, metadata }) : call.end(metadata);
    }
  };
}

async function play(client, plan, interceptorsFor) {
  const events = { client: [], user: [] };
  const noteIn =
    (name) =>
    (...event) =>
      void events[name].push(event);
  const note = noteIn("client");
  const { requestStream, responseStream } = PROBE[plan.kind];
  const text = plan.fault === "long" ? "x".repeat(99) : "short";
  const request = plan.fault === "unencodable" ? UNENCODABLE : { text };
  const failed = (error) => error && [error.message, seen(error.metadata)];
  const call = client[plan.kind](
    ...(requestStream ? [] : [request]),
    metadataOf({ "x-many": ["1", "2"], "x-bin": Buffer.of(1), "x-play": `${plan.number}` }),
    { interceptors: interceptorsFor(USERS[plan.user](noteIn("user"))) },
    ...(responseStream ? [] : [(error, message) => note("callback", failed(error), message)]),
  );
  const [status, ended] = [deferred(), deferred()];
  call.on("metadata", (metadata) => note("metadata", seen(metadata)));
  call.on("status", ({ code, details, metadata }) =>
    status.resolve([code, details, seen(metadata)]),
  );
  if (responseStream) {
    call
      .on("data", (message) => note("data", message))
      .on("error", (error) => note("error", failed(error)));
    call.on("end", ended.resolve).on("close", ended.resolve);
  }
  if (requestStream) {
    const count = plan.fault ? 1 : plan.requests;
    for (let i = 0; i < count; i++) call.write(request);
    // After a fault, whether the end of the upload comes first is a race.
    if (!plan.fault) call.end();
  }
  events.status = await status;
  await (responseStream && !events.status[0] ? ended : new Promise(setImmediate));
  return events;
}

test("calls of every kind have the events, statuses and metadata that they have alone", async () => {
  // By number, since a call that has failed may reach its handler after the next has begun.
  const plays = [];
  const handler = (call, callback) => plays[call.metadata.get("x-play")](call, callback);
  const handlers = Object.fromEntries(KINDS.map((kind) => [kind, handler]));
  const limit = { "grpc.max_receive_message_length": 50 };
  const [bare, ...served] = await Promise.all(
    [[], ...OPTIONS.map((options) => [createGrpcServerInterceptor(options)])].map(
      async (interceptors) => dialGrpc((await serveGrpc(handlers, interceptors, limit)).url, []),
    ),
  );
  const ours = createGrpcClientInterceptor();

  async function observe(client, plan, interceptorsFor) {
    const server = [];
    const number = plays.push(handlerFor(plan, (...event) => void server.push(event))) - 1;
    const events = await play(client, { ...plan, number }, interceptorsFor);
    // A request that fails in the client may or may not have reached the handler.
    return { ...events, server: plan.fault === "unencodable" ? [] : server };
  }

  const property = fc.asyncProperty(scenarios, async (plan) => {
    const alone = await observe(bare, plan, (user) => user);
    const chain = (user) => (plan.userFirst ? [...user, ours] : [ours, ...user]);
    expect(await observe(served[plan.options], plan, chain)).toEqual(alone);
  });
  await fc.assert(property, { seed: 20, numRuns: 600, endOnFailure: true });
});
