import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import net from "node:net";
import { Code } from "@connectrpc/connect";
import { current } from "connectrpc-context";
import { contextMiddleware } from "connectrpc-context/node";
import { describe, expect, test, vi } from "vitest";
import { deferred } from "../support/calls.js";
import { listen } from "../support/servers.js";

const { NGHTTP2_CANCEL, NGHTTP2_NO_ERROR, NGHTTP2_INTERNAL_ERROR } = http2.constants;

function overHttp1(url, text = "GET / HTTP/1.1\r\nhost: a\r\n\r\n") {
  const socket = net.connect(new URL(url).port, "127.0.0.1").on("error", () => {});
  socket.write(text);
  return socket;
}

function overHttp2(url, method = "GET") {
  const session = http2.connect(url).on("error", () => {});
  return session.request({ ":method": method }).on("error", () => {});
}

/** How a caller sends its request, and how it leaves. */
const WAYS = {
  "closes its socket": [http, overHttp1, (socket) => socket.destroy()],
  "resets its socket": [http, overHttp1, (socket) => socket.resetAndDestroy()],
  "stops in the middle of an upload": [
    http,
    (url) => overHttp1(url, "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\npart"),
    (socket) => socket.destroy(),
  ],
  "cancels its stream": [http2, overHttp2, (stream) => stream.close(NGHTTP2_CANCEL)],
  "resets its stream": [http2, overHttp2, (stream) => stream.close(NGHTTP2_INTERNAL_ERROR)],
  "cancels a HEAD": [
    http2,
    (url) => overHttp2(url, "HEAD"),
    (stream) => stream.close(NGHTTP2_CANCEL),
  ],
  "closes its stream": [http2, overHttp2, (stream) => stream.close(NGHTTP2_NO_ERROR)],
  "destroys its session": [http2, overHttp2, (stream) => stream.session.destroy()],
};

describe.each(Object.entries(WAYS))("a caller that %s", (way, [{ createServer }, send, leave]) => {
  async function serving(earlier, route) {
    const [arrived, record] = [deferred(), deferred()];
    const middleware = contextMiddleware({ onCallEnd: record.resolve });
    const server = createServer(async (req, res) => {
      const gone = new Promise((resolve) => req.socket.once("close", resolve));
      setImmediate(arrived.resolve);
      await earlier(gone);
      middleware(req, res, () => route(res));
    });
    const caller = send(await listen(server));
    await arrived;
    leave(caller);
    return (await record).code;
  }

  test("ends the route's context", async () => {
    let ctx;
    const route = () => {
      ctx = current();
    };
    expect([await serving(() => {}, route), ctx.err.code]).toEqual(["canceled", Code.Canceled]);
  });

  test("during an earlier middleware starts no route", async () => {
    const route = vi.fn();
    expect([await serving((gone) => gone, route), route.mock.calls]).toEqual(["canceled", []]);
  });

  // A HEAD has no body to wait for, and a clean close after the answer's end tells nothing.
  if (way !== "cancels a HEAD" && way !== "closes its stream") {
    test("while a large answer is on its way is no success", async () => {
      expect(
        await serving(
          () => {},
          (res) => res.end(Buffer.alloc(1 << 26)),
        ),
      ).toBe("canceled");
    });
  }
});

test("a caller that leaves ends its pipelined requests too", async () => {
  const contexts = [];
  const middleware = contextMiddleware();
  const server = http.createServer((req, res) =>
    middleware(req, res, () => contexts.push(current())),
  );
  const socket = overHttp1(await listen(server), "GET / HTTP/1.1\r\nhost: a\r\n\r\n".repeat(2));
  await expect.poll(() => contexts).toHaveLength(2);
  socket.destroy();
  await Promise.all(contexts.map(({ done }) => done));
});

test.each(["GET", "HEAD"])("a %s that is answered on node:http2 is ok", async (method) => {
  const record = deferred();
  const middleware = contextMiddleware({ onCallEnd: record.resolve });
  const server = http2.createServer((req, res) => middleware(req, res, () => res.end("fine")));
  await once(overHttp2(await listen(server), method).resume(), "close");
  expect(await record).toMatchObject({ code: "ok", httpStatus: 200 });
});
