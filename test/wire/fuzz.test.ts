import { Code, ConnectError, createContextKey } from "@connectrpc/connect";
import {
  background,
  createRetryInterceptor,
  extractHeaders,
  getBaggage,
  getDeadlineTrail,
  injectHeaders,
  withBaggage,
} from "connectrpc-context";
import fc from "fast-check";
import { expect, test } from "vitest";
import { codeOf, everyKind } from "../support/calls.js";
import { TRACEPARENT } from "../support/observe.js";
import { hop } from "../support/servers.js";

const options = { propagate: { "x-tenant-id": createContextKey(undefined) } };
const seeded = { seed: 6, numRuns: 1500 };

/** What a hop that gets `headers` sends on. */
function forward(headers) {
  using ctx = extractHeaders(background(), headers, { ...options, trust: true });
  const sent = {};
  injectHeaders(ctx, sent, options);
  return sent;
}

/** A valid header with a few pieces spliced in, which reaches deeper than noise does. */
function damaged(valid) {
  const piece = fc.oneof(
    fc.constantFrom(
      ",",
      ", ",
      ";",
      "=",
      " ",
      "\t",
      "%",
      "%F",
      "%FF",
      "-",
      "0",
      "f",
      "@",
      '"',
      "é",
      "\n",
      valid,
    ),
    fc.string({ unit: "binary", maxLength: 3 }),
  );
  const edits = fc.array(fc.tuple(fc.nat(valid.length), fc.nat(3), piece), { maxLength: 4 });
  const splice = (text, [at, cut, insert]) => text.slice(0, at) + insert + text.slice(at + cut);
  return fc.oneof(
    { weight: 9, arbitrary: edits.map((all) => all.reduce(splice, valid)) },
    fc.string({ unit: "binary" }),
  );
}

// The grammars, written from the specifications and apart from the library's own.
const list = (member, most) => new RegExp(`^${member}(,${member}){0,${most - 1}}$`);
const TOKEN = "[!#$%&'*+\\-.^_`|~0-9A-Za-z]+";
const OCTETS = "[\\x21\\x23-\\x2B\\x2D-\\x3A\\x3C-\\x5B\\x5D-\\x7E]*";
const NBLK = "\\x21-\\x2B\\x2D-\\x3C\\x3E-\\x7E";

test.each([
  ["x-request-id", "req-1234", /^[\x21-\x7E]{1,128}$/],
  ["traceparent", TRACEPARENT, /^00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-0[0-3]$/],
  [
    "tracestate",
    "a=1,b@c=x y",
    list(`[a-z0-9][a-z0-9_\\-*/@]{0,255}=[ ${NBLK}]{0,255}[${NBLK}]`, 32),
  ],
  ["baggage", "a=%C3%A9;p=1;q,b=2", list(`${TOKEN}=${OCTETS}(;${TOKEN}(=${OCTETS})?)*`, 180)],
  ["x-tenant-id", "acme corp", /^([\x21-\x7E]([\x20-\x7E]*[\x21-\x7E])?)?$/],
])("whatever %s holds, nothing invalid is sent on", (name, valid, grammar) => {
  const property = fc.property(damaged(valid), (value) => {
    const sent = forward({ traceparent: TRACEPARENT, [name]: value })[name];
    if (sent !== undefined) expect(sent).toMatch(grammar);
  });
  fc.assert(property, seeded);
});

test.each([
  ["grpc-timeout", "12345m"],
  ["connect-timeout-ms", "12345"],
])("whatever %s holds, it is refused or sent on valid", (name, valid) => {
  const property = fc.property(damaged(valid), (value) => {
    let sent;
    try {
      sent = forward({ [name]: value });
    } catch (error) {
      return void expect(error.code).toBe(Code.InvalidArgument);
    }
    expect(`${sent["grpc-timeout"]} ${sent["connect-timeout-ms"]}`).toMatch(
      /^(\d{1,8}[mS] \d{1,10}|undefined undefined)$/,
    );
  });
  fc.assert(property, seeded);
});

test("any text survives as a baggage value", () => {
  const property = fc.property(fc.string({ unit: "binary" }), (value) => {
    const headers = new Headers();
    injectHeaders(withBaggage(background(), "a", value), headers);
    expect(getBaggage(extractHeaders(background(), headers)).get("a")).toBe(value);
  });
  fc.assert(property, seeded);
});

test("whatever the pushback header holds, the call ends with the server's error", async () => {
  const fail = (_, value) =>
    Promise.reject(new ConnectError("", Code.Unavailable, { "grpc-retry-pushback-ms": value }));
  const { clientWith } = await hop(everyKind(fail), { wire: "memory" });
  const client = clientWith(createRetryInterceptor({ throttle: false, maxAttempts: 2 }));
  // Valid waits are left out: they would take their time.
  const values = damaged("0").filter((value) => /^[ -~]*$/.test(value) && !/[1-9]/.test(value));
  const property = fc.asyncProperty(values, async (text) => {
    expect(await codeOf(client.get({ text }))).toBe("Unavailable");
  });
  await fc.assert(property, { ...seeded, numRuns: 200 });
});

test("whatever bytes a trail holds, reading it gives a list", () => {
  const property = fc.property(fc.uint8Array(), (value) => {
    const error = new ConnectError("", Code.DeadlineExceeded);
    error.details = [{ type: "connectrpc_context.v1.DeadlineTrail", value }];
    expect(getDeadlineTrail(error)).toBeInstanceOf(Array);
  });
  fc.assert(property, seeded);
});

const UNITS = [" ", ",", ", ", ";", "=", "%", "%41", "a", "a=1,", "0"];

// The first size is still read.
test.each([32_000, 2 ** 20].flatMap((size) => UNITS.map((unit) => [size, unit])))(
  "headers of %i characters of %j are dropped or cut",
  (size, unit) => {
    const value = `a=${unit.repeat(size / unit.length)}"`;
    const names = ["x-request-id", "tracestate", "baggage"];
    const sent = forward({
      traceparent: TRACEPARENT,
      ...Object.fromEntries(names.map((name) => [name, value])),
    });
    expect(JSON.stringify([sent, forward({ traceparent: value })]).length).toBeLessThan(500);
  },
);
