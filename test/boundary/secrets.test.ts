import { StringValueSchema } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError, createContextKey } from "@connectrpc/connect";
import {
  background,
  contextFetch,
  contextHandler,
  continueWith,
  createClientInterceptor,
  createServerInterceptor,
  current,
  extractHeaders,
  getPriority,
  getRequestId,
  injectHeaders,
  run,
  withBaggage,
  withRequestId,
  withTimeout,
  withValue,
} from "connectrpc-context";
import {
  createGrpcClientInterceptor,
  createGrpcServerInterceptor,
} from "connectrpc-context/grpc-js";
import { contextMiddleware } from "connectrpc-context/node";
import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { call, everyKind, failure, KINDS } from "../support/calls.js";
import { CLIENTS, SERVERS } from "../support/carriers.js";
import { naming } from "../support/errors.js";
import { callGrpc, dialGrpc, everyGrpcKind, metadataOf, serveGrpc } from "../support/grpc-js.js";
import { NESTINGS } from "../support/nestings.js";
import { TRACE_ID, TRACEPARENT } from "../support/observe.js";
import { rawPeer } from "../support/raw-peer.js";
import { headerEcho } from "../support/relay.js";
import { dial, hop, serve } from "../support/servers.js";

const PRIORITY = "connectrpc-context-priority";
const [kTenant, kToken] = [createContextKey(undefined), createContextKey(undefined)];
const TRUSTS = [undefined, true, false];

/** Each way in, alone and nested. It gets a list of options, from the outermost carrier's on. */
const ENTRIES = {
  ...Object.fromEntries(
    Object.entries(SERVERS).map(([name, one]) => [name, (work, [options]) => one(work, options)]),
  ),
  ...NESTINGS,
};
const plans = (names) =>
  fc
    .tuple(fc.constantFrom(...names), fc.constantFrom(...TRUSTS), fc.constantFrom(...TRUSTS))
    .map(([name, ...trusts]) => ({ name, trusts: name in NESTINGS ? trusts : trusts.slice(1) }));
const trustOf = (trusts) => (trusts.includes(false) ? false : trusts.includes(true) || undefined);

// First, since the warning is given once in a process.
test("a claim to be critical is warned of once", () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  for (const _ of [1, 2])
    extractHeaders(background(), { baggage: `${PRIORITY}=critical` }).cancel();
  expect(warn.mock.calls).toEqual([[expect.stringContaining("trust")]]);
  warn.mockRestore();
});

test("a caller's claims and a service's secrets go only where the options say", async () => {
  const seen = [];
  const callee = (headers) => void seen.push(headers);
  const propagate = { "x-tenant": kTenant, "x-token": kToken };
  const senders = [];
  for (const [client, connect] of Object.entries(CLIENTS)) {
    for (const sendIds of [
      undefined,
      true,
      false,
      ...(client === "contextFetch" ? [() => true, () => false] : []),
    ]) {
      const isBare = client === "contextFetch" && sendIds === undefined;
      const send = await connect(callee, isBare ? {} : { sendIds, propagate });
      const sendsIds = typeof sendIds === "function" ? sendIds() : sendIds !== false;
      senders.push({ send, sendsIds, sendsValues: sendsIds && !isBare });
    }
  }
  const spellings = [
    `${PRIORITY}=critical`,
    ` ${PRIORITY} = %63ritical;p=1`,
    `${PRIORITY.replace("p", "%70")}=critical`,
  ];
  const drawn = [
    plans(Object.keys(ENTRIES)),
    fc.nat(senders.length - 1),
    fc.constantFrom(...spellings),
  ];

  const property = fc.asyncProperty(...drawn, async ({ name, trusts }, index, claim) => {
    const { send, sendsIds, sendsValues } = senders[index];
    const work = () =>
      run(withValue(withBaggage(current(), "own", "secret-baggage"), kToken, "secret-token"), send);
    const options = trusts.map((trust) => (trust === undefined ? {} : { trust, propagate }));
    const headers = {
      "X-Request-Id": "claimed-id",
      traceparent: TRACEPARENT,
      tracestate: "a=claimed-state",
      baggage: `note=claimed-note,${claim}`,
      "x-tenant": "claimed-tenant",
      "x-token": "claimed-token",
      "connectrpc-context-entered": "claimed-ticket",
    };
    const { code } = await (await ENTRIES[name](work, options))(headers);
    const sent = JSON.stringify(seen.pop());
    const trust = trustOf(trusts);
    const expected = {
      "claimed-id": sendsIds && trusts[0] !== false,
      [TRACE_ID]: sendsIds && trusts[0] !== false,
      "claimed-state": sendsIds && trusts[0] !== false,
      "claimed-note": sendsValues && trust !== false,
      ritical: sendsValues && trust === true,
      "claimed-tenant": sendsValues && trust === true,
      "secret-baggage": sendsValues,
      "secret-token": sendsValues,
      "claimed-token": false,
      entered: false,
    };
    const found = Object.keys(expected).map((text) => [text, sent.includes(text)]);
    expect([code, Object.fromEntries(found)]).toEqual(["OK", expected]);
  });
  await fc.assert(property, { seed: 37, numRuns: 400, endOnFailure: true });
});

test("a callee's text, details, headers and address reach only a caller that may hear them", async () => {
  const details = [{ desc: StringValueSchema, value: { value: "secret-detail" } }];
  const refuse = () => {
    throw new ConnectError("secret-text", Code.NotFound, { "x-db": "secret-header" }, details);
  };
  const [open, closed] = [
    await serve(everyKind(refuse), { interceptors: [] }),
    "http://127.0.0.1:1",
  ];
  const calls = [open, closed].flatMap((url) => {
    const [connect, plain] = [dial(url, [createClientInterceptor()]), dial(url)];
    const grpcJs = dialGrpc(url, [createGrpcClientInterceptor()]);
    const rethrown = (error) => Promise.reject(ConnectError.from(error, error.code));
    return [
      { isStatus: true, work: () => call(connect, "unary") },
      { isStatus: true, work: () => call(connect, "serverStream") },
      { isStatus: true, work: () => call(plain, "unary") },
      { isStatus: false, work: () => callGrpc(grpcJs, "unary") },
      { isStatus: true, work: () => callGrpc(grpcJs, "unary").catch(rethrown) },
    ];
  });
  const names = Object.keys(ENTRIES).filter((name) => name !== "extractHeaders");

  const property = fc.asyncProperty(
    plans(names),
    fc.nat(calls.length - 1),
    async ({ name, trusts }, index) => {
      const { work, isStatus } = calls[index];
      const send = await ENTRIES[name](
        work,
        trusts.map((trust) => ({ trust, onCallEnd() {} })),
      );
      const { code, text, error } = await send({});
      const found = error?.findDetails(StringValueSchema) ?? [];
      const told = JSON.stringify([text, found, [...(error?.metadata ?? [])]]);
      const trust = trustOf(trusts);
      const isShownAlone = name.endsWith("grpc-js") || (name.endsWith("Connect") && isStatus);
      expect([code, /secret-|127\.0\.0\.1/.test(told), told.includes("secret-header")]).toEqual([
        index < calls.length / 2 ? "NotFound" : "Unavailable",
        trust ?? isShownAlone,
        false,
      ]);
    },
  );
  await fc.assert(property, { seed: 37, numRuns: 400, endOnFailure: true });
});

const HEAD = { ":status": 200, "content-type": "application/grpc", "x-db": "secret-header" };
const refuse = () => Promise.reject({ code: Code.NotFound, details: "secret-text" });
/** A status with no date, as grpc-go and grpc-java send it. */
const undated = (more) => rawPeer((to) => to.headers({ ...HEAD, "grpc-status": 5, ...more }, true));
const midway = (stop) =>
  rawPeer((to) => {
    to.headers(HEAD);
    to.data(Buffer.of(0, 0, 0, 0, 9));
    stop(to);
  });

describe.each([
  ["a status", "NotFound", async () => (await serveGrpc(everyGrpcKind(refuse), [])).url],
  ["a status with no date", "NotFound", () => undated({ "grpc-message": "secret-text" })],
  ["a status with no date and no text", "NotFound", () => undated({})],
  ["no connection", "Unavailable", () => "http://127.0.0.1:1"],
  // Without the client interceptor, Connect calls this Canceled.
  ["a connection that is lost midway", /Unavailable|Canceled/, () => midway((to) => to.cut())],
  ["a stream that is reset midway", "Internal", () => midway((to) => to.reset(2))],
])("a grpc-js handler that meets %s", (_, expected, callee) => {
  test.each([
    ["grpc-js", (url) => callGrpc(dialGrpc(url, []), "unary")],
    ["Connect", (url) => call(dial(url), "unary")],
  ])("tells a stranger nothing from a %s client with no interceptor", async (_, ask) => {
    const url = await callee();
    const send = await SERVERS["grpc-js"](() => ask(url), { trust: false });
    const { code, text, error } = await send({});
    expect(code).toMatch(expected);
    expect(text).not.toMatch(/secret|127/);
    // A request ID can have those digits, but no dot.
    expect(JSON.stringify([...error.metadata])).not.toMatch(/secret|127\.0/);
  });
});

describe.each(Object.entries(SERVERS))("%s", (_, server) => {
  test.each(TRUSTS)("with trust %s, a handler's own error keeps its text", async (trust) => {
    const cause = Object.assign(new Error("no such item"), { code: "E_ITEM" });
    const send = await server(() => Promise.reject(ConnectError.from(cause, Code.NotFound)), {
      trust,
    });
    expect((await send({})).text).toContain("no such item");
  });

  test.each(TRUSTS)("with trust %s, a caller may lower its priority", async (trust) => {
    const send = await server(() => getPriority(), { trust });
    expect((await send({ baggage: `a=1,${PRIORITY}=sheddable` })).text).toBe("sheddable");
  });

  test("an edge can take its balancer's ID", async () => {
    const generateRequestId = (header) => header.get("x-balancer-id");
    const send = await server(() => getRequestId(), { trust: false, generateRequestId });
    expect((await send({ "X-Balancer-Id": "lb-1", "x-request-id": "mine" })).text).toBe("lb-1");
  });
});

test.each([
  ["trust", createServerInterceptor],
  ["trust", createGrpcServerInterceptor],
  ["trust", contextMiddleware],
  ["trust", (options) => contextHandler(() => {}, options)],
  ["trust", (options) => extractHeaders(background(), {}, options)],
  ["sendIds", (options) => contextFetch(undefined, options)],
])("propagate without %s throws (%#)", (name, create) => {
  expect(() => create({ propagate: { "x-tenant": kTenant } })).toThrow(naming(name));
});

describe.each(KINDS)("a handler of %s", (kind) => {
  const verified = (ctx) => withValue(ctx, kTenant, "verified");
  const copying = (next) => (req) => next({ ...req, header: new Headers(req.header) });
  const aside = (next) => async (req) => {
    await run(withValue(current(), kTenant, "aside"), async () => ({ stream: true }));
    return await next(req);
  };
  test.each(
    Object.entries({
      "a child": [(next) => (req) => run(verified(current()), () => next(req))],
      "another root": [
        (next) => async (req) => await run(verified(background()), async () => await next(req)),
      ],
      "the inner of two": [
        (next) => (req) => run(withValue(current(), kTenant, "outer"), () => next(req)),
        (next) => (req) => run(verified(current()), () => next(req)),
      ],
    }),
  )("sees %s that an interceptor runs it under", async (_, auth) => {
    const ours = createServerInterceptor({ trust: true, propagate: { "x-tenant": kTenant } });
    const work = () => current().value(kTenant);
    const { plain } = await hop(everyKind(work), { interceptors: [ours, copying, ...auth, aside] });
    expect(await call(plain, kind, { headers: { "x-tenant": "claimed" } })).toBe("verified");
  });
});

describe.each(["Connect", "grpc-js"])(
  "on %s, a callee's error that a handler adds to",
  (server) => {
    test.each(["Connect", "grpc-js"])(
      "from a %s client has all that was added, and no more",
      async (client) => {
        const theirs = {
          "x-a": "theirs",
          "x-b": "theirs",
          "cache-control": "no-store",
          "x-c": "theirs",
        };
        const refuse = () =>
          Promise.reject({ code: Code.NotFound, details: "", metadata: metadataOf(theirs) });
        const { url } = await serveGrpc(everyGrpcKind(refuse), []);
        const ask =
          client === "Connect"
            ? () => dial(url, [createClientInterceptor()]).unary({})
            : () => callGrpc(dialGrpc(url, [createGrpcClientInterceptor()]), "unary");
        const send = await SERVERS[server](async () => {
          const error = await failure(ask());
          const { metadata } = error;
          for (const value of ["one", "two"])
            (metadata.append ?? metadata.add).call(metadata, "x-a", value);
          metadata.set("x-b", "theirs, and mine");
          metadata.set("cache-control", "no-store");
          throw error;
        });
        const { metadata } = (await send({})).error;
        expect(Object.keys(theirs).map((name) => metadata.get(name))).toEqual([
          "one, two",
          "theirs, and mine",
          "no-store",
          null,
        ]);
      },
    );
  },
);

test("continueWith after the client interceptor sends the baggage of its context alone", async () => {
  const { clientWith } = await headerEcho();
  const detach = (next) => (req) => continueWith(background(), next, req);
  const client = clientWith(createClientInterceptor(), detach);
  const { text } = await run(withBaggage(background(), "a", "secret"), () => client.unary({}));
  expect(text).not.toContain("secret");
});

test.each([
  ["a Headers", (entries) => new Headers(entries), (headers) => Object.fromEntries(headers)],
  ["a Metadata", metadataOf, (metadata) => metadata.getMap()],
  ["an object", (entries) => ({ ...entries, "X-Token": Buffer.from("old") }), (headers) => headers],
])("injectHeaders leaves nothing of an earlier message in %s", (_, create, read) => {
  const options = { propagate: { "x-token": kToken } };
  const headers = create({ "x-own": "kept", Tracestate: "a=1" });
  using first = withTimeout(withValue(withBaggage(background(), "a", "1"), kToken, "t"), 5000);
  injectHeaders(first, headers, options);
  const { traceparent } = read(headers);
  injectHeaders(withRequestId(background(), "second"), headers, options);
  expect({ ...read(headers) }).toEqual({
    "x-own": "kept",
    "x-request-id": "second",
    traceparent: expect.not.stringContaining(traceparent.slice(3, 35)),
  });
});
