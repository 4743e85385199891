import http from "node:http";
import * as core from "connectrpc-context";
import * as grpc from "connectrpc-context/grpc-js";
import * as node from "connectrpc-context/node";
import { openTelemetry } from "connectrpc-context/otel";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { call, codeOf, everyKind, FETCH_WIRES, KINDS, MATRIX } from "../support/calls.js";
import { naming } from "../support/errors.js";
import { hop } from "../support/servers.js";

const make = (name) => Reflect.get(core, name)();

let warnings;
beforeEach(() => {
  warnings = [];
  vi.spyOn(console, "warn").mockImplementation((line) => warnings.push(line));
});
afterEach(() => vi.restoreAllMocks());

const CASES = [
  ...MATRIX,
  ...FETCH_WIRES.flatMap((wire) => KINDS.slice(0, 2).map((kind) => ({ wire, kind }))),
];

test.each(CASES)("$kind on $wire: a right set-up gets no warning", async ({ wire, kind }) => {
  const interceptors = [core.createServerInterceptor(), core.createAdmissionInterceptor()];
  const { clientWith } = await hop(
    everyKind(() => "ok"),
    { wire, interceptors },
  );
  const chain = [
    core.createRetryInterceptor(),
    core.createClientInterceptor(),
    core.createHedgingInterceptor(),
  ];
  expect([await call(clientWith(...chain), kind), warnings]).toEqual(["ok", []]);
});

// Before the tests below, since each warning is given once.
test("a request that an interceptor built by hand gets no warning", async () => {
  const inOrder =
    (...first) =>
    (next) =>
    (req) =>
      next({ ...Object.fromEntries(first.map((name) => [name, req[name]])), ...req });
  const interceptors = [inOrder("stream", "service", "method"), core.createServerInterceptor()];
  const { clientWith } = await hop(everyKind(String), { interceptors });
  await clientWith(inOrder("stream", "message", "method"), core.createClientInterceptor()).unary(
    {},
  );
  expect(warnings).toEqual([]);
});

test.each([
  ["createClientInterceptor", "grpc/2", "unary"],
  ["createRetryInterceptor", "connect/1.1", "serverStream"],
  ["createHedgingInterceptor", "memory", "bidi"],
])("%s on a server is reported once", async (name, wire, kind) => {
  const { plain } = await hop(
    everyKind(() => "ok"),
    { wire, interceptors: [make(name)] },
  );
  expect([await call(plain, kind), await call(plain, kind)]).toEqual(["ok", "ok"]);
  expect(warnings).toEqual([expect.stringMatching(`${name}.*on a server; move it`)]);
});

test.each([
  ["createServerInterceptor", "grpc/2", "unary"],
  ["createAdmissionInterceptor", "connect-fetch/1.1", "serverStream"],
])("%s on a transport is reported once", async (name, wire, kind) => {
  const client = (
    await hop(
      everyKind(() => "ok"),
      { wire },
    )
  ).clientWith(make(name));
  expect([await call(client, kind), await call(client, kind)]).toEqual(["ok", "ok"]);
  expect(warnings).toEqual([expect.stringMatching(`${name}.*on a transport; move it`)]);
});

test("contextOf with no server interceptor is reported once, with the remedy", async () => {
  const { plain } = await hop(everyKind(core.contextOf), { interceptors: [] });
  for (const _ of [1, 2]) expect(await codeOf(plain.unary({}))).toBe("Internal");
  expect(warnings).toEqual([expect.stringContaining("createServerInterceptor()")]);
});

const plainly = (module, ...names) => names.map((name) => [name, module[name]]);
test.each([
  ...plainly(core, "createServerInterceptor", "createClientInterceptor", "createBackgroundTasks"),
  ...plainly(
    core,
    "createAdmissionInterceptor",
    "createRetryInterceptor",
    "createHedgingInterceptor",
  ),
  ...plainly(grpc, "createGrpcServerInterceptor", "createGrpcClientInterceptor"),
  ...plainly(node, "contextMiddleware"),
  ["openTelemetry", openTelemetry],
  ["throttle", (throttle) => core.createRetryInterceptor({ throttle })],
  ["createShutdown", (options) => node.createShutdown(http.createServer(), options)],
  ["contextFetch", (options) => core.contextFetch(undefined, options)],
  ["contextHandler", (options) => core.contextHandler(() => {}, options)],
  ["injectHeaders", (options) => core.injectHeaders(core.background(), {}, options)],
  ["extractHeaders", (options) => core.extractHeaders(core.background(), {}, options)],
  ["all", (options) => core.all(core.background(), [], options)],
  ["withTimeout", (options) => core.withTimeout(core.background(), 1, options)],
  ["withDeadline", (options) => core.withDeadline(core.background(), new Date(), options)],
  ["tasks.start", (options) => core.createBackgroundTasks().start(() => {}, options)],
])("%s reports an unknown option once, and goes on", (name, create) => {
  for (const _ of [1, 2]) create({ colour: "red", unset: undefined });
  expect(warnings).toEqual([expect.stringContaining(name)]);
});

test("a near miss is named", () => {
  core.createServerInterceptor({ maxTimeout: 5000 });
  expect(warnings).toEqual([expect.stringContaining("maxTimeoutMs")]);
});

test.each([
  ["a Request", new Request("http://127.0.0.1")],
  ["a request of Node's", new http.IncomingMessage(undefined)],
  ["a response of Node's", new http.OutgoingMessage()],
  ["a promise", Promise.resolve({})],
  ["a getter and setter", { get() {}, set() {} }],
])("%s is refused as a carrier", (_, carrier) => {
  expect(() => core.injectHeaders(core.background(), carrier)).toThrow(naming("headers"));
  expect(() => core.extractHeaders(core.background(), carrier)).toThrow(naming("headers"));
});
