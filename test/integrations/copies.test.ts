import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { Code, ConnectError } from "@connectrpc/connect";
import { afterAll, describe, expect, test } from "vitest";
import { everyKind, failure } from "../support/calls.js";
import { naming } from "../support/errors.js";
import { captureLog, isCollected } from "../support/observe.js";
import { registerSdk } from "../support/otel.js";
import { dial, serve } from "../support/servers.js";

// Inside the checkout, where a copy finds its peers.
const folder = resolve(mkdtempSync(".docs-"));
afterAll(() => rmSync(folder, { recursive: true }));
for (const name of ["dist", "package.json"]) cpSync(name, `${folder}/${name}`, { recursive: true });

const require = createRequire(import.meta.url);
const load = (root, extension) =>
  Object.assign(
    {},
    ...["index", "keys", "otel"].map((name) => require(`${root}/dist/${name}.${extension}`)),
  );
const [first, esm, cjs] = [load(resolve("."), "js"), load(folder, "js"), load(folder, "cjs")];

describe.each([
  ["ES modules", "ES modules", first, esm],
  ["ES modules", "CommonJS", first, cjs],
  ["CommonJS", "ES modules", cjs, first],
])("a copy in %s and another in %s", (_, __, a, b) => {
  test("share the ambient context, the keys and the logger", async () => {
    const { logger, lines } = captureLog();
    const ctx = a.withValue(
      a.withLogger(a.withRequestId(a.background(), "id"), logger),
      a.kUserId,
      "u",
    );
    expect(a.current).not.toBe(b.current);
    await a.run(ctx, async () => {
      await b.sleep(b.current(), 1);
      expect(b.current()).toBe(ctx);
      b.getLogger().info("hello");
      const child = b.withoutCancel(b.withValue(b.current(), b.kTag, "t"));
      expect(a.logFields(child)).toEqual({ requestId: "id", userId: "u", tag: "t" });
      expect(child.value(a.kIsRootUser)).toBe(false);
    });
    expect(lines).toMatchObject([{ requestId: "id" }]);
  });

  test("make one tree, whose end and cause go down only", async () => {
    const root = a.withCancel(a.background());
    const [child, sibling] = [b.withCancel(root), b.withCancel(root)];
    const grandchild = a.withCancel(child);
    sibling.cancel();
    expect(root.err).toBeUndefined();
    root.cancel("why");
    expect([grandchild.err, grandchild.cause, grandchild.signal.aborted]).toEqual([
      root.err,
      "why",
      true,
    ]);
    expect(b.withCancel(root).err).toBe(root.err);

    const timed = a.withTimeout(a.background(), 20, { cause: "slow" });
    const longer = b.withTimeout(timed, 9000);
    expect(longer.deadline).toEqual(timed.deadline);
    await longer.done;
    expect([longer.err.code, longer.cause]).toEqual([Code.DeadlineExceeded, "slow"]);
  });

  test("keep no child that has ended", async () => {
    const root = a.withCancel(a.background());
    const child = () => {
      const ctx = b.withCancel(root);
      ctx.cancel();
      return new WeakRef(ctx);
    };
    expect([await isCollected(child()), root.err]).toEqual([true, undefined]);
  });

  test.each(["the ambient context", "callOptions"])(
    "cross a hop by %s, in one trace",
    async (how) => {
      const { spans } = registerSdk();
      const telemetry = a.openTelemetry();
      const report = (hctx) => `${b.getRequestId()} ${a.contextOf(hctx).remainingMs() > 0}`;
      const last = await serve(everyKind(report), {
        interceptors: [b.createServerInterceptor({ telemetry })],
      });
      const client = dial(last, [b.createClientInterceptor({ telemetry: b.openTelemetry() })]);
      const onward = async (hctx) => {
        const options = a.callOptions(a.contextOf(hctx));
        const chosen = () => a.run(a.background(), () => client.unary({}, options));
        return (await (how === "callOptions" ? chosen() : client.unary({}))).text;
      };
      const url = await serve(everyKind(onward), {
        interceptors: [a.createServerInterceptor({ telemetry })],
      });
      const { text } = await dial(url).unary(
        {},
        { timeoutMs: 9000, headers: { "x-request-id": "id" } },
      );
      expect(text).toBe("id true");
      const ids = spans.map((span) => span.spanContext().spanId);
      expect(spans.map((span) => span.parentSpanContext?.spanId)).toEqual([
        ids[1],
        ids[2],
        undefined,
      ]);
    },
  );

  test("pass on no metadata of a callee's", async () => {
    const gone = () =>
      Promise.reject(new ConnectError("gone", Code.NotFound, { "x-internal": "1" }));
    const client = dial(await serve(everyKind(gone)), [b.createClientInterceptor()]);
    const url = await serve(
      everyKind(() => client.unary({})),
      { interceptors: [a.createServerInterceptor()] },
    );
    const error = await failure(dial(url).unary({}));
    expect([error.code, error.metadata.has("x-internal")]).toEqual([Code.NotFound, false]);
  });
});

test("the telemetry of another version is refused", () => {
  const telemetry = { "connectrpc-context.v1.tracing": {} };
  expect(() => first.createServerInterceptor({ telemetry })).toThrow(naming("same version"));
});
