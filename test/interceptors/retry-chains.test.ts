// Retries happen next to the failure, and not again at each hop above it.
import { Code, ConnectError } from "@connectrpc/connect";
import {
  createClientInterceptor,
  createHedgingInterceptor,
  createRetryInterceptor,
} from "connectrpc-context";
import {
  createGrpcClientInterceptor,
  createGrpcServerInterceptor,
} from "connectrpc-context/grpc-js";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { call, codeOf, everyKind, failure, WIRES } from "../support/calls.js";
import { callGrpc, dialGrpc, everyGrpcKind, serveGrpc } from "../support/grpc-js.js";
import { dial, hop } from "../support/servers.js";

const PUSHBACK = "grpc-retry-pushback-ms";
const everything = { applies: () => true };
const retry = (options) =>
  createRetryInterceptor({ initialBackoffMs: 0, streams: true, ...everything, ...options });
const hedging = () => createHedgingInterceptor({ delayMs: 60_000, maxAttempts: 3, ...everything });
const down = (metadata) => Promise.reject(new ConnectError("down", Code.Unavailable, metadata));

/** A client's interceptors, and the attempts that they make at a callee that is down. */
const CLIENTS = {
  "retry, client": [() => [retry(), createClientInterceptor()], 3],
  "client, retry": [() => [createClientInterceptor(), retry()], 3],
  "retry alone": [() => [retry()], 3],
  hedging: [() => [hedging(), createClientInterceptor()], 3],
  "no retry": [() => [createClientInterceptor()], 1],
  "one attempt": [() => [retry({ maxAttempts: 1 }), createClientInterceptor()], 1],
  plain: [() => [], 1],
};

/** Services in a row, each of which calls the next with new interceptors for each request. */
async function chain(last, clients, wire = "memory", kind = "unary") {
  let callee = await hop(everyKind(last), { wire, interceptors: [] });
  for (const interceptors of clients.toReversed()) {
    const { clientWith } = callee;
    callee = await hop(
      everyKind((_, text) => call(clientWith(...interceptors()), kind, {}, text)),
      { wire },
    );
  }
  return (text) => call(callee.plain, kind, {}, text);
}
const four = (interceptors) => Array(4).fill(interceptors);

describe.each(WIRES)("on %s", (wire) => {
  test.each([
    ["unary", undefined, 3],
    ["serverStream", undefined, 3],
    ["unary", { [PUSHBACK]: "-1" }, 1],
    ["unary", { [PUSHBACK]: "1" }, 3],
  ])(
    "four services make of %s, which fails with %j, %i attempts",
    async (kind, metadata, count) => {
      let attempts = 0;
      const send = await chain(
        () => ++attempts && down(metadata),
        four(CLIENTS["retry, client"][0]),
        wire,
        kind,
      );
      const error = await failure(send());
      expect([Code[error.code], error.metadata.get(PUSHBACK), attempts]).toEqual([
        "Unavailable",
        "-1",
        count,
      ]);
    },
  );
});

test("one key in a hundred that fails costs three attempts, while the throttle stays full", async () => {
  let attempts = 0;
  const shared = [1, 2, 3, 4].map(() => [retry(), createClientInterceptor()]);
  const send = await chain(
    (_, key) => (key === "0" ? ++attempts && down() : ""),
    shared.map((one) => () => one),
  );
  for (let key = 0; key < 300; key++) await codeOf(send(`${key % 100}`));
  expect(attempts).toBe(9);
});

test("in any chain, only the client nearest to the failure that repeats calls does so", async () => {
  const clients = fc.array(fc.constantFrom(...Object.keys(CLIENTS)), {
    minLength: 1,
    maxLength: 5,
  });
  await fc.assert(
    fc.asyncProperty(clients, fc.boolean(), async (names, forbids) => {
      let attempts = 0;
      const last = () => ++attempts && down(forbids ? { [PUSHBACK]: "-1" } : undefined);
      const error = await failure(
        (
          await chain(
            last,
            names.map((name) => CLIENTS[name][0]),
          )
        )(),
      );
      const most = forbids ? 1 : Math.max(...names.map((name) => CLIENTS[name][1]));
      expect([attempts, error.metadata.has(PUSHBACK)]).toEqual([most, forbids || most > 1]);
    }),
    { seed: 20_261_224, numRuns: 150 },
  );
});

describe("a caller", () => {
  /** The pushback that the caller of a handler gets, which treats its callee's error with `onError`. */
  async function pushbackOf(last, onError, options) {
    const client = (await hop(everyKind(last))).clientWith(
      retry(options),
      createClientInterceptor(),
    );
    const { plain } = await hop(everyKind(() => client.get({}).catch(onError)));
    return (await failure(plain.get({}))).metadata.get(PUSHBACK);
  }
  const pass = (error) => Promise.reject(error);

  test("is told not to retry what the throttle held back", async () => {
    expect(await pushbackOf(() => down(), pass, { throttle: { maxTokens: 1 } })).toBe("-1");
  });

  test("may retry an error that the handler makes itself", async () => {
    const own = (cause) => pass(new ConnectError("mine", Code.Unavailable, {}, [], cause));
    expect([
      await pushbackOf(() => down(), own),
      await pushbackOf(() => down({ [PUSHBACK]: "-1" }), own),
    ]).toEqual([null, null]);
  });

  test("may retry an error whose code nobody retried", async () => {
    const codes = [Code.Unavailable, Code.Aborted];
    expect(await pushbackOf(() => pass(new ConnectError("", codes.shift())), pass)).toBe(null);
  });

  test("gets the wait that the handler has set", async () => {
    const later = (error) => error.metadata.set(PUSHBACK, "5000") ?? pass(error);
    expect(await pushbackOf(() => down(), later)).toBe("5000");
  });
});

test("it passes hops on grpc-js, with a client of either kind", async () => {
  let attempts = 0;
  const client = (await hop(everyKind(() => ++attempts && down()))).clientWith(
    retry(),
    createClientInterceptor(),
  );
  const serve = async (work) =>
    (await serveGrpc(everyGrpcKind(work), [createGrpcServerInterceptor()])).url;
  const middle = dialGrpc(await serve(() => client.unary({})), [createGrpcClientInterceptor()]);
  const front = dial(await serve(() => callGrpc(middle, "unary")), [retry()]);
  expect([await codeOf(front.unary({})), attempts]).toEqual(["Unavailable", 3]);
});
