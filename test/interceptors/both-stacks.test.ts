// What the interceptors of Connect and of grpc-js must do alike, in every pairing.
import { StringValueSchema } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError, createContextKey } from "@connectrpc/connect";
import {
  background,
  callOptions,
  contextOf,
  createClientInterceptor,
  createServerInterceptor,
  current,
  getBaggage,
  getDeadlineTrail,
  getLogger,
  getRequestId,
  getTraceId,
  run,
  sleep,
  withBaggage,
  withCancel,
  withRequestId,
  withTimeout,
  withTraceId,
  withValue,
} from "connectrpc-context";
import {
  createGrpcClientInterceptor,
  createGrpcServerInterceptor,
} from "connectrpc-context/grpc-js";
import { openTelemetry } from "connectrpc-context/otel";
import { describe, expect, test, vi } from "vitest";
import { call, codeOf, deferred, everyKind, failure, KINDS, stuck } from "../support/calls.js";
import { expiring } from "../support/clock.js";
import { callGrpc, dialGrpc, everyGrpcKind, serveGrpc } from "../support/grpc-js.js";
import { captureLog, TRACE_ID, UUID } from "../support/observe.js";
import { registerSdk } from "../support/otel.js";
import { dial, serve } from "../support/servers.js";

const STACKS = {
  Connect: {
    serve: (work, options) =>
      serve(everyKind(work), { interceptors: [createServerInterceptor(options)] }),
    dial(url, kind, options) {
      const client = dial(url, [createClientInterceptor(options)]);
      return (own) => call(client, kind, own);
    },
  },
  "grpc-js": {
    serve: async (work, options) =>
      (await serveGrpc(everyGrpcKind(work), [createGrpcServerInterceptor(options)])).url,
    dial(url, kind, options) {
      const client = dialGrpc(url, [createGrpcClientInterceptor(options)]);
      return (own) => callGrpc(client, kind, own);
    },
  },
};
const PAIRS = Object.keys(STACKS).flatMap((from) =>
  Object.keys(STACKS).flatMap((to) => KINDS.map((kind) => [from, to, kind])),
);
const kTenant = createContextKey(undefined);
const propagate = { "x-tenant": kTenant };
const valuesOf = (metadata, name) => [metadata.get(name) ?? []].flat();

describe.each(PAIRS)("%s calls %s, %s", (from, to, kind) => {
  async function pair(work, { server, client } = {}) {
    const [served, sent] = [deferred(), deferred()];
    const url = await STACKS[to].serve(work, { onCallEnd: served.resolve, ...server });
    const send = STACKS[from].dial(url, kind, { onCallEnd: sent.resolve, ...client });
    const codes = async () => [(await sent).code, (await served).code];
    return { send, served, sent, codes };
  }

  async function hanging(options) {
    const { work, entered } = stuck();
    return { entered, ...(await pair(work, options)) };
  }

  test("the deadline, IDs, baggage and values cross, and last past an await", async () => {
    let ctx;
    const work = async (source) => {
      await sleep(current(), 1);
      ctx = current();
      expect(contextOf(source)).toBe(ctx);
      return `${getRequestId()} ${getTraceId()} ${getBaggage().get("a")} ${ctx.value(kTenant)}`;
    };
    const both = { server: { propagate, trust: true }, client: { propagate, reserveMs: 10_000 } };
    const { send, served, sent } = await pair(work, both);
    const ids = withBaggage(withTraceId(withRequestId(background(), "id"), TRACE_ID), "a", "é");
    const caller = withTimeout(withValue(ids, kTenant, "t"), 60_000);
    const onHeader = vi.fn((header) => valuesOf(header, "x-request-id"));
    expect(await run(caller, () => send({ onHeader }))).toBe(`id ${TRACE_ID} é t`);
    expect(onHeader).toHaveReturnedWith(["id"]);
    expect(Math.round((caller.deadline - ctx.deadline) / 5000)).toBe(2);
    const method = expect.stringMatching(new RegExp(`^probe.v1.ProbeService/${kind}$`, "i"));
    const record = { method, code: "ok", requestId: "id", traceId: TRACE_ID };
    expect(await served).toMatchObject(record);
    expect(await sent).toMatchObject({ ...record, peer: expect.stringMatching(/^127.0.0.1:\d+$/) });
    expect(ctx.err.code).toBe(Code.Canceled);
  });

  test("callOptions and a header set by hand win, and an untrusted caller's IDs do not", async () => {
    const trust = ({ header }) => header.has("x-friend");
    const { send } = await pair(() => getRequestId(), { server: { trust } });
    const chosen = (headers) => send(callOptions(withRequestId(background(), "id"), { headers }));
    expect(await chosen({ "x-friend": "1" })).toBe("id");
    expect(await chosen({ "x-friend": "1", "x-request-id": "own" })).toBe("own");
    expect(await chosen({})).toMatch(UUID);
  });

  test("a status comes back with its message, its metadata and one request ID", async () => {
    const { logger, lines } = captureLog();
    const work = () => {
      getLogger().info("looking");
      throw new ConnectError("gone", Code.NotFound, { "x-why": "sold" });
    };
    const { send, codes } = await pair(work, { server: { logger } });
    const inHeader = [];
    const onHeader = (header) => inHeader.push(...valuesOf(header, "x-request-id"));
    const error = await failure(send({ headers: { "x-request-id": "id" }, onHeader }));
    expect([error.code, error.rawMessage ?? error.details]).toEqual([Code.NotFound, "gone"]);
    expect(valuesOf(error.metadata, "x-why")).toEqual(["sold"]);
    // Connect's client adds the headers to an error's metadata, and grpc-js's does not.
    const apart = from === "grpc-js" ? inHeader : [];
    expect([...apart, ...valuesOf(error.metadata, "x-request-id")]).toEqual(["id"]);
    expect(await codes()).toEqual(["not_found", "not_found"]);
    expect(lines).toMatchObject([
      { msg: "looking", requestId: "id" },
      { msg: "call ended", requestId: "id", code: "not_found", reason: "gone" },
    ]);
  });

  test.each(["its context", "its own means"])("a caller cancels by %s", async (means) => {
    const { send, entered, codes } = await hanging();
    const caller = withCancel(background());
    const { signal } = caller;
    const code = codeOf(means === "its context" ? run(caller, send) : send({ signal }));
    const ctx = await entered;
    caller.cancel();
    expect([await code, ...(await codes())]).toEqual(["Canceled", "canceled", "canceled"]);
    expect(ctx.err.code).toBe(Code.Canceled);
  });

  test("the server's limit ends a handler that ignores it", async () => {
    const maxTimeoutMs = (method) => (method.localName === kind ? 5000 : undefined);
    const { send, entered, codes } = await hanging({ server: { maxTimeoutMs } });
    expect(await codeOf(expiring(() => send({ timeoutMs: 60_000 }), entered))).toBe(
      "DeadlineExceeded",
    );
    expect(await codes()).toEqual(["deadline_exceeded", "deadline_exceeded"]);
  });

  test("the client's default timeout ends a call", async () => {
    const { send, entered, sent } = await hanging({ client: { defaultTimeoutMs: 5000 } });
    expect(await codeOf(expiring(send, entered))).toBe("DeadlineExceeded");
    expect(await sent).toMatchObject({ code: "deadline_exceeded", timeoutMs: 5000 });
  });

  test("no handler runs for an ended context, or with too little time", async () => {
    const work = vi.fn();
    const { send } = await pair(work, { server: { minTimeoutMs: 90_000 } });
    expect(await codeOf(run(withTimeout(background(), 0), send))).toBe("DeadlineExceeded");
    expect(await codeOf(send({ timeoutMs: 60_000 }))).toBe("DeadlineExceeded");
    expect(work).not.toHaveBeenCalled();
  });

  test("the end of base is Unavailable", async () => {
    const base = withCancel(background());
    const { send, entered } = await hanging({ server: { base } });
    const code = codeOf(send());
    await entered;
    base.cancel();
    expect(await code).toBe("Unavailable");
  });

  test("each side has one span, and the server's is under the client's", async () => {
    const { spans } = registerSdk();
    const telemetry = openTelemetry({ filter: ({ parent }) => parent.name === "ProbeService" });
    const { send, codes } = await pair(() => "", { server: { telemetry }, client: { telemetry } });
    await send();
    await codes();
    const [server, client] = spans.toSorted((a, b) => a.kind - b.kind);
    expect(spans.map(({ attributes }) => attributes)).toMatchObject(
      Array(2).fill({ "rpc.system.name": "grpc", "rpc.status_code": "OK" }),
    );
    expect(server.parentSpanContext.spanId).toBe(client.spanContext().spanId);
  });

  // A handler of the stack `to` that lets the error of a client of the stack `from` escape.
  async function passingOn(url, options) {
    const onward = STACKS[from].dial(url, kind);
    return STACKS.Connect.dial(await STACKS[to].serve(() => onward(), options), kind)();
  }

  test("a callee's error is passed on with its code and details, and without its metadata", async () => {
    const details = [{ desc: StringValueSchema, value: { value: "why" } }];
    const url = await STACKS.Connect.serve(() => {
      throw new ConnectError("gone", Code.NotFound, { "x-internal": "1" }, details);
    });
    const error = await failure(passingOn(url, { trust: true }));
    expect([error.code, error.rawMessage]).toEqual([Code.NotFound, "gone"]);
    expect(error.findDetails(StringValueSchema)).toMatchObject([{ value: "why" }]);
    expect(error.metadata.has("x-internal")).toBe(false);
    expect(error.metadata.get("x-request-id")).toMatch(UUID);
  });

  test("the deadline trail goes through", async () => {
    const { work, entered } = stuck();
    const url = await STACKS[from].serve(work, { explainDeadlines: true, maxTimeoutMs: 5000 });
    const error = await failure(
      expiring(() => passingOn(url, { explainDeadlines: true }), entered),
    );
    expect(getDeadlineTrail(error)).toHaveLength(2);
  });
});
