import { Code, createContextKey } from "@connectrpc/connect";
import {
  background,
  contextFetch,
  extractHeaders,
  getBaggage,
  injectHeaders,
  run,
  withBaggage,
} from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { describe, expect, test } from "vitest";
import { everyKind } from "../support/calls.js";
import { naming } from "../support/errors.js";
import { TRACEPARENT } from "../support/observe.js";
import { registerSdk } from "../support/otel.js";
import { headerEcho } from "../support/relay.js";
import { hop } from "../support/servers.js";

const options = { propagate: { "x-tenant-id": createContextKey(undefined) } };

/** What a hop that gets `name` sends on under that name. */
function forward(hold, name, value) {
  const headers = hold({ traceparent: TRACEPARENT, [name]: value });
  using ctx = extractHeaders(background(), headers, { ...options, trust: true });
  const sent = {};
  injectHeaders(ctx, sent, options);
  return sent[name];
}

/** `value`, as a repeated header of exactly `length` characters. */
const repeated = (value, length) => `${value}, ${value.padStart(length - value.length - 2)}`;

const HOLDERS = {
  "a Headers": (headers) => new Headers(headers),
  "an object": (headers) => headers,
  "an object of bytes": (headers) =>
    Object.fromEntries(Object.entries(headers).map(([name, text]) => [name, Buffer.from(text)])),
};

for (const [holder, hold] of Object.entries(HOLDERS)) {
  test.each([
    ["x-request-id", "request-1", 1024],
    ["traceparent", TRACEPARENT, 1024],
    ["tracestate", "a=1", 32_768],
    ["baggage", "a=1", 32_768],
    ["x-tenant-id", "acme", 65_536],
  ])(`in ${holder}, %s is read up to its size and dropped past it`, (name, value, size) => {
    const kept = value.slice(0, 35);
    expect(forward(hold, name, repeated(value, size))).toContain(kept);
    expect(`${forward(hold, name, repeated(value, size + 1))}`).not.toContain(kept);
  });

  test.each([
    ["grpc-timeout", "9000m"],
    ["connect-timeout-ms", "9000"],
  ])(`in ${holder}, %s is read up to its size and refused or dropped past it`, (name, value) => {
    expect(forward(hold, name, repeated(value, 1024))).toMatch(/^[89]\d{3}m?$/);
    expect(() => forward(hold, name, repeated(value, 1025))).toThrow(
      expect.objectContaining({ code: Code.InvalidArgument }),
    );
    expect(forward(hold, name, repeated(value, 65_537))).toBeUndefined();
  });
}

describe.each([
  ["the interceptors alone", () => undefined, 1024],
  ["OpenTelemetry's propagator", () => registerSdk() && openTelemetry(), 32_768],
])("over HTTP/2, with %s", (_, start, traceparentSize) => {
  test.each([
    ["x-request-id", "request-1", 1024],
    ["traceparent", TRACEPARENT, traceparentSize],
    ["tracestate", "a=1", 32_768],
    ["baggage", "a=1", 32_768],
  ])(
    "%s is read up to its size, and the call goes on without it past that",
    async (name, value, size) => {
      const traced = { telemetry: start() };
      const echo = await headerEcho({ client: traced });
      const work = async () => `${(await echo.sent())[name]}`;
      const { plain } = await hop(everyKind(work), { server: traced });
      const sentOn = async (length) => {
        const headers = { traceparent: TRACEPARENT, [name]: repeated(value, length) };
        return (await plain.unary({}, { headers })).text;
      };
      const kept = value.slice(0, 35);
      expect(await sentOn(size)).toContain(kept);
      expect(await sentOn(size + 1)).not.toContain(kept);
    },
  );
});

test("the values of a list count together, and those past the size are not touched", () => {
  const values = Array(100_000).fill("a=b");
  let isTouched = false;
  Object.defineProperty(values, 99_999, { get: () => (isTouched = true) });
  expect(forward(HOLDERS["an object"], "baggage", values)).toBeUndefined();
  expect(isTouched).toBe(false);
});

test("a header that was set by hand is left as it is, whatever its size", async () => {
  const baggage = "a=b,".repeat(2 ** 18);
  using ctx = extractHeaders(background(), { baggage: "ours=1" });
  const echo = async (_, { headers }) => new Response(headers.get("baggage"));
  const send = () => contextFetch(echo, { sendIds: true })("/", { headers: { baggage } });
  expect((await (await run(ctx, send)).text()) === baggage).toBe(true);
});

test("a control character in a Headers spoils only the member that has it", () => {
  expect(forward(HOLDERS["a Headers"], "baggage", "a=\x01,b=2")).toBe("b=2");
  expect(() => forward(HOLDERS["a Headers"], "grpc-timeout", "9\x01m")).toThrow("malformed");
});

test("withBaggage refuses a 361st member, and a caller's full baggage leaves room for 180", () => {
  const names = (prefix) => Array.from({ length: 180 }, (_, i) => `${prefix}${i}`);
  using sent = extractHeaders(background(), {
    baggage: [...names("a"), ...names("b")].map((name) => `${name}=1`).join(),
  });
  const full = names("own").reduce((ctx, name) => withBaggage(ctx, name, "1"), sent);
  expect(getBaggage(withBaggage(full, "own0", "2")).size).toBe(360);
  expect(() => withBaggage(full, "more", "1")).toThrow(naming("baggage"));
});
