// What the manual says of Connect's own checks. A newer Connect that changes one fails here.
import { Code } from "@connectrpc/connect";
import { current } from "connectrpc-context";
import { expect, test } from "vitest";
import { call, codeOf, everyKind, failure, SOCKET_WIRES } from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { hop } from "../support/servers.js";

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
