import http from "node:http";
import { Code, ConnectError } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import {
  corsHeaders,
  createServerInterceptor,
  current,
  getBaggage,
  getRequestId,
  getTraceId,
} from "connectrpc-context";
import { beforeAll, describe, expect, test } from "vitest";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { everyKind, forever, stuck } from "../support/calls.js";
import { bundleForBrowser, chromiumPages } from "../support/chromium.js";
import { TRACE_ID, UUID } from "../support/observe.js";
import { listen } from "../support/servers.js";

const openPage = chromiumPages();
let bundle;

beforeAll(async () => {
  bundle = await bundleForBrowser("test/interop/browser-page.ts");
});

/** A page from one origin, with `client` for a service on another. */
async function open(protocol, work, impl = everyKind(work)) {
  const routes = (router) => router.service(ProbeService, impl);
  const adapter = connectNodeAdapter({ routes, interceptors: [createServerInterceptor()] });
  const page = await openPage(bundle);
  const { origin } = new URL(page.url());
  const api = http.createServer((req, res) => {
    res.setHeader("access-control-allow-origin", origin);
    res.setHeader("access-control-allow-methods", corsHeaders.allowedMethods.join());
    res.setHeader("access-control-allow-headers", corsHeaders.allowedHeaders.join());
    res.setHeader("access-control-expose-headers", corsHeaders.exposedHeaders.join());
    if (req.method === "OPTIONS") res.end();
    else adapter(req, res);
  });
  await page.evaluate(
    (args) => void Object.assign(globalThis, { client: connect(...args) }),
    [protocol, await listen(api)],
  );
  return Object.assign(page, { cut: () => api.closeAllConnections() });
}

describe.each(["connect", "grpc-web"])("%s from Chromium", (protocol) => {
  describe.each(["unary", "get", "serverStream"])("%s", (kind) => {
    test("carries the deadline and the IDs, and reads the request ID", async () => {
      const page = await open(protocol, () =>
        [
          getRequestId(),
          getTraceId(),
          getBaggage().get("a"),
          Math.ceil(current().remainingMs() / 5000),
        ].join(),
      );
      const result = await page.evaluate(
        ([kind, traceId]) => {
          const { background, withBaggage, withRequestId, withTimeout, withTraceId } = library;
          const ids = withTraceId(
            withRequestId(withBaggage(background(), "a", "é"), "id"),
            traceId,
          );
          return attempt(withTimeout(ids, 10_000), client, kind);
        },
        [kind, TRACE_ID],
      );
      expect(result).toEqual({ text: `id,${TRACE_ID},é,2`, id: "id" });
    });

    test("gets a status", async () => {
      const page = await open(protocol, () =>
        Promise.reject(new ConnectError("gone", Code.NotFound)),
      );
      const result = await page.evaluate(
        (kind) => attempt(library.background(), client, kind),
        kind,
      );
      expect(result).toEqual({ code: Code.NotFound, id: expect.stringMatching(UUID) });
    });

    test.each([Code.DeadlineExceeded, Code.Canceled])(
      "ends both sides with code %d",
      async (code) => {
        const { work, entered } = stuck();
        const page = await open(protocol, work);
        await page.clock.install();
        const result = page.evaluate((kind) => {
          globalThis.ctx = library.withTimeout(library.background(), 600_000);
          return attempt(ctx, client, kind);
        }, kind);
        const served = await entered;
        if (code === Code.Canceled) await page.evaluate(() => ctx.cancel());
        else await page.clock.fastForward(600_000);
        await served.done;
        expect((await result).code).toBe(code);
      },
    );
  });

  test("a connection that breaks is Unavailable, before a response and in a stream", async () => {
    const page = await open(protocol, undefined, {
      unary: () => page.cut() ?? forever(),
      async *serverStream() {
        yield {};
        await forever();
      },
    });
    await page.exposeFunction("cut", page.cut);
    const codes = await page.evaluate(async () => {
      const stream = client.serverStream({})[Symbol.asyncIterator]();
      await stream.next();
      await cut();
      const errors = [await stream.next().catch((e) => e), await client.unary({}).catch((e) => e)];
      return errors.map((error) => error.code);
    });
    expect(codes).toEqual([Code.Unavailable, Code.Unavailable]);
  });

  test("a retry keeps its context, which is ambient only until the first await", async () => {
    const work = ({ requestHeader }) => {
      if (requestHeader.has("grpc-previous-rpc-attempts")) return `${current().remainingMs() > 0}`;
      throw new ConnectError("", Code.Unavailable, { "grpc-retry-pushback-ms": "1" });
    };
    const page = await open(protocol, work);
    const result = await page.evaluate(() => {
      const ctx = library.withTimeout(library.withRequestId(library.background(), "id"), 9000);
      return library.run(ctx, async () => [
        await attempt(library.current(), client, "put"),
        library.current() === ctx,
      ]);
    });
    expect(result).toEqual([{ text: "true", id: "id" }, false]);
  });
});

test("contextFetch gives each status what fetch does, and ends its call", async () => {
  const page = await openPage(bundle, ({ url }, res) =>
    res.writeHead(Number(url.slice(1)) || 200, { "content-type": "text/html" }).end("text"),
  );
  const [alone, ours, records] = await page.evaluate(async () => {
    const records = [];
    async function answers(send) {
      const all = [];
      for (const status of [200, 204, 205, 304, 404, 500]) {
        for (const method of ["GET", "HEAD", "POST"]) {
          const response = await send(`/${status}`, { method });
          all.push([response.status, response.ok, response.type, await response.text()]);
        }
      }
      return all;
    }
    const onCallEnd = ({ httpStatus }) => records.push(httpStatus);
    const wrapped = library.contextFetch(undefined, { onCallEnd });
    return [await answers(fetch), await answers(wrapped), records];
  });
  expect([ours, records]).toEqual([alone, alone.map(([status]) => status)]);
});
