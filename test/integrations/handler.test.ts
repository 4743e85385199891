import { Code, ConnectError } from "@connectrpc/connect";
import { contextHandler, contextOf, current, getRequestId, sleep } from "connectrpc-context";
import { Hono } from "hono";
import { streamText } from "hono/streaming";
import { describe, expect, test, vi } from "vitest";
import { deferred, failure, forever } from "../support/calls.js";
import { expiring, manualClock } from "../support/clock.js";
import { importBlock } from "../support/doc-blocks.js";
import { listen } from "../support/servers.js";

function serving(handler, options) {
  const record = deferred();
  const handle = contextHandler(handler, { onCallEnd: record.resolve, ...options });
  const send = ({ headers, ...init } = {}, ...rest) =>
    handle(
      new Request("http://127.0.0.1/a?secret", {
        headers: { "x-request-id": "id", ...headers },
        ...init,
      }),
      ...rest,
    );
  return { send, record };
}

/** A response whose body gives the request ID that is ambient at each read, until it is told to end. */
function endless(options) {
  const [entered, cancelled, state] = [deferred(), deferred(), { ended: false }];
  const source = {
    async pull(controller) {
      await new Promise(setImmediate);
      if (state.ended) controller.close();
      else controller.enqueue(Buffer.from(getRequestId()));
    },
    cancel: cancelled.resolve,
  };
  const body = () =>
    new ReadableStream({ ...source, start: () => sleep(current(), 5) }, { highWaterMark: 0 });
  const served = serving(() => entered.resolve(current()) ?? new Response(body()), options);
  return { ...served, entered, cancelled, state };
}

test("a handler has the context and its other arguments, and its response has the ID", async () => {
  const { send, record } = serving(async (request, env) => {
    await sleep(current(), 1);
    const headers = [
      ["set-cookie", "a=1"],
      ["set-cookie", "b=2"],
    ];
    const facts = [
      getRequestId(),
      contextOf(request) === current(),
      current().remainingMs() > 0,
      env,
    ];
    return Response.json(facts, { status: 201, headers });
  });
  const response = await send({ headers: { "grpc-timeout": "9S" } }, "env");
  expect(await record).toMatchObject({
    method: "GET /a",
    code: "ok",
    httpStatus: 201,
    timeoutMs: 9000,
  });
  expect([response.status, await response.json()]).toEqual([201, ["id", true, true, "env"]]);
  expect([...response.headers]).toEqual([
    ["content-type", "application/json"],
    ["set-cookie", "a=1"],
    ["set-cookie", "b=2"],
    ["x-request-id", "id"],
  ]);
});

test.each([
  [
    "a redirect, whose headers are frozen",
    () => Response.redirect("http://127.0.0.1/b"),
    302,
    "ok",
  ],
  ["no content", () => new Response(null, { status: 204 }), 204, "ok"],
  ["an error of its own", () => new Response("no", { status: 404 }), 404, "not_found"],
  [
    "a ConnectError",
    () => Promise.reject(new ConnectError("no", Code.PermissionDenied)),
    403,
    "permission_denied",
  ],
])("it answers %s", async (_, handler, status, code) => {
  const { send, record } = serving(handler);
  const response = await send();
  expect([response.status, response.headers.get("x-request-id"), (await record).code]).toEqual([
    status,
    "id",
    code,
  ]);
});

test("another error is recorded and thrown on, and no response is passed on as none", async () => {
  const crash = new RangeError("crash");
  const { send, record } = serving(() => Promise.reject(crash));
  await expect(send()).rejects.toBe(crash);
  expect(await record).toMatchObject({ code: "internal", error: crash });
  expect(await serving(() => undefined).send()).toBeUndefined();
});

test("at the deadline it answers 504, and cancels a late response", async () => {
  const [entered, late, cancelled] = [deferred(), deferred(), deferred()];
  const { send } = serving(() => entered.resolve() ?? late, { maxTimeoutMs: 5000 });
  const response = await expiring(send, entered);
  expect([response.status, (await response.json()).code]).toEqual([504, "deadline_exceeded"]);
  late.resolve(new Response(new ReadableStream({ cancel: cancelled.resolve })));
  expect((await cancelled).code).toBe(Code.DeadlineExceeded);
});

test.each([
  [{ headers: { "grpc-timeout": "soon" } }, 400],
  [{ headers: { "grpc-timeout": "0m" } }, 504],
  [{ signal: AbortSignal.abort() }, 499],
])("with %o, the handler does not start", async (init, status) => {
  const handler = vi.fn(forever);
  expect((await serving(handler).send(init)).status).toBe(status);
  expect(handler).not.toHaveBeenCalled();
});

describe("a streamed body", () => {
  test("is made in the context, which lasts until it ends", async () => {
    const { send, entered, state, record } = endless();
    const reader = (await send()).body.getReader();
    for (let i = 0; i < 5; i++) expect(`${Buffer.from((await reader.read()).value)}`).toBe("id");
    expect((await entered).err).toBeUndefined();
    state.ended = true;
    expect([(await reader.read()).done, (await record).code]).toEqual([true, "ok"]);
    expect((await entered).err).toBeDefined();
  });

  test.each(["aborts the request", "cancels the body"])("ends if the platform %s", async (how) => {
    const { send, cancelled, record } = endless();
    const caller = new AbortController();
    const { body } = await send({ signal: caller.signal });
    await (how === "aborts the request" ? caller.abort() : body.cancel());
    expect([(await cancelled).code, (await record).code]).toEqual([Code.Canceled, "canceled"]);
  });

  test("fails at the deadline, and does not look complete", async () => {
    const { send, entered } = endless({ maxTimeoutMs: 5000 });
    const clock = manualClock();
    const response = send();
    await entered;
    await clock.advance(5);
    const error = failure((await response).text());
    await clock.advance(4995);
    expect(await error).toMatchObject({ code: Code.DeadlineExceeded });
  });

  test("is not waited for after HEAD", async () => {
    const { send, cancelled, record } = endless();
    expect([(await send({ method: "HEAD" })).body, (await record).code]).toEqual([null, "ok"]);
    await cancelled;
  });
});

test("under Hono, routes and their streams have the context", async () => {
  const app = new Hono().get("/a", (c) =>
    streamText(c, async (stream) => {
      await sleep(current(), 5);
      await stream.write(`${getRequestId()} ${getRequestId(contextOf(c.req))}`);
    }),
  );
  expect(await (await serving(app.fetch).send()).text()).toBe("id id");
});

describe("the manual's recipe for Fastify's plain routes", () => {
  const headers = { "x-request-id": "id", "content-type": "application/json" };

  async function posting(route) {
    const { app } = await importBlock("docs/stacks.md", "fastify-app.ts");
    const url = await listen((await app.post("/", route).ready()).server);
    return () => fetch(url, { method: "POST", headers, body: "{}" });
  }

  test("gives them a context", async () => {
    const send = await posting(async (req) => `${getRequestId()} ${getRequestId(contextOf(req))}`);
    expect(await (await send()).text()).toBe("id id");
  });

  test.each([
    ["ignores its context", 504, forever],
    ["waits for it", 504, () => sleep(current(), Infinity)],
    ["has a late callee", 504, () => Promise.reject(new ConnectError("", Code.DeadlineExceeded))],
    ["crashes", 500, () => Promise.reject(new Error("crash"))],
  ])("answers for one that %s with %d", async (how, status, route) => {
    const entered = deferred();
    const send = await posting(() => entered.resolve() ?? route());
    const response = await (/^(ignores|waits)/.test(how) ? expiring(send, entered) : send());
    expect([response.status, response.headers.get("x-request-id")]).toEqual([status, "id"]);
  });
});

test("a response with no body is returned itself, and a constant one has each caller's ID", async () => {
  const constant = new Response(null, { status: 204 });
  const { send } = serving(() => constant);
  const ids = ["a", "b", "c"];
  const responses = await Promise.all(ids.map((id) => send({ headers: { "x-request-id": id } })));
  expect(responses[0]).toBe(constant);
  expect(responses.map(({ headers }) => headers.get("x-request-id"))).toEqual(ids);
});
