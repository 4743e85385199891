import { execFile } from "node:child_process";
import { once } from "node:events";
import http from "node:http";
import { mock } from "node:test";
import { promisify } from "node:util";
import { gzipSync } from "node:zlib";
import {
  background,
  contextFetch,
  describe as describeTree,
  run,
  withBaggage,
  withCancel,
  withValue,
} from "connectrpc-context";
import { kUserToken } from "connectrpc-context/keys";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { collect, deferred, failure } from "../support/calls.js";
import { naming } from "../support/errors.js";
import { listen } from "../support/servers.js";

const propagate = { "x-token": kUserToken };
const withSecrets = () => withValue(withBaggage(background(), "a", "1"), kUserToken, "secret");
const OURS = /^(x-token|baggage|traceparent|x-request-id|grpc-timeout|connect-timeout-ms)$/;

/** Two origins. `/go/302/<url>` redirects, `/status/404` has that status, and the rest echo. */
async function servers() {
  const seen = [];
  const closed = deferred();
  async function answer(req, res) {
    const body = `${Buffer.concat(await req.toArray())}`.replace(/-+formdata[\w-]+/g, "");
    const [, route, status, ...target] = req.url.split("/");
    seen.push(req.headers);
    res.sendDate = false;
    if (route === "go")
      return res
        .writeHead(+status, { location: decodeURIComponent(target.join("/")) })
        .end("moved");
    if (route === "loop") return res.writeHead(302, { location: "/loop" }).end();
    if (route === "status") return res.writeHead(+status, "Why").end("text");
    if (route === "gzip")
      return res.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync("zipped"));
    if (route === "cut") return res.write("part", () => res.destroy());
    if (route === "endless") return res.on("close", closed.resolve).write("part");
    const headers = Object.entries(req.headers)
      .filter(([name]) => !OURS.test(name))
      .map(([name, value]) => `${name}: ${value.replace(/boundary=.*/, "")}`);
    res.setHeader("set-cookie", ["a=1", "b=2"]).setHeader("content-type", "application/json");
    res.end(JSON.stringify({ method: req.method, url: req.url, body, headers: headers.sort() }));
  }
  const [home, other] = await Promise.all([1, 2].map(() => listen(http.createServer(answer))));
  const go = (status, target) => `${home}/go/${status}/${encodeURIComponent(target)}`;
  return { home, other, go, seen, closed };
}

const post = (more) => ({ method: "POST", body: "sent", headers: { "x-own": "1" }, ...more });
const stream = () => ({ body: new Blob(["streamed"]).stream(), duplex: "half" });
const credentials = { headers: { authorization: "a", cookie: "c=1", "content-language": "en" } };

/** The arguments of `fetch`. */
const INPUTS = {
  "a string": ({ home }) => [`${home}/?q=1#part`],
  "a URL": ({ home }) => [new URL(home)],
  "an init": ({ home }) => [home, post()],
  "a null init": ({ home }) => [home, null],
  "headers as pairs": ({ home }) => [
    home,
    {
      headers: [
        ["x-own", "1"],
        ["x-own", "2"],
      ],
    },
  ],
  "a request": ({ home }) => [new Request(home, post())],
  "a referrer": ({ home }) => [home, { referrer: `${home}/from` }],
  "a request and an init": ({ home }) => [new Request(home, post()), { method: "PUT" }],
  "a request as the init": ({ home, other }) => [home, new Request(other, post())],
  "a GET request as the init": ({ home, other }) => [home, new Request(other)],
  "an inherited init": ({ home }) => [home, Object.create(post())],
  "a stream": ({ home }) => [home, post(stream())],
  "a form": ({ home }) => {
    const body = new FormData();
    body.set("a", "1");
    return [home, post({ body })];
  },
  HEAD: ({ home }) => [home, { method: "HEAD" }],
  "a compressed body": ({ home }) => [`${home}/gzip`],
  "a data URL": () => ["data:text/plain,hello"],
  "no URL": () => ["nowhere"],
  "a body on a GET": ({ home }) => [home, { body: "x" }],
  "an aborted signal": ({ home }) => [home, { signal: AbortSignal.abort(new RangeError("mine")) }],
  "a loop of redirects": ({ home }) => [`${home}/loop`],
  "a redirect to no HTTP URL": ({ go }) => [go(302, "data:,x")],
  "a redirect that is not followed": ({ go }) => [go(302, "/end"), { redirect: "manual" }],
  "a redirect that is an error": ({ go }) => [go(302, "/end"), { redirect: "error" }],
  "a redirect of a stream": ({ go }) => [go(307, "/end"), post(stream())],
  "two redirects of a request": ({ go }) => [new Request(go(307, go(308, "/end")), post())],
  ...Object.fromEntries(
    [204, 304, 404, 999].map((status) => [
      `status ${status}`,
      ({ home }) => [`${home}/status/${status}`],
    ]),
  ),
  ...Object.fromEntries(
    [301, 302, 303, 307, 308].flatMap((status) => [
      [`a ${status} of a POST`, ({ go }) => [go(status, "/end"), post(credentials)]],
      [
        `a ${status} of a PUT request`,
        ({ go }) => [new Request(go(status, "/end"), post({ method: "PUT" }))],
      ],
      [`a ${status} to another origin`, ({ go, other }) => [go(status, other), post(credentials)]],
    ]),
  ),
};

const whole = async (response) => {
  const { url, redirected, status, statusText, ok, headers } = response;
  return {
    url,
    redirected,
    status,
    statusText,
    ok,
    headers: [...headers],
    text: await response.text(),
  };
};
const real = (name, response) => Reflect.get(Response.prototype, name, response);

/** What is done with a response. */
const USES = {
  json: (response) => response.json(),
  arrayBuffer: async (response) => (await response.arrayBuffer()).byteLength,
  blob: async (response) => (await response.blob()).type,
  iteration: async ({ body }) => `${Buffer.concat(await collect(body))}`,
  "a pipe": async ({ body }) => (await collect(body.pipeThrough(new TextDecoderStream()))).join(""),
  async "a BYOB reader"({ body }) {
    const reader = body.getReader({ mode: "byob" });
    const parts = [];
    for (let part; !part?.done; parts.push(part.value)) part = await reader.read(new Uint8Array(7));
    return `${Buffer.concat(parts)}`;
  },
  clone: (response) => Promise.all([response.clone(), response].map(whole)),
  "two reads": (response) => response.text().then(() => response.text()),
  bodyUsed: async (response) => [response.bodyUsed, await response.text(), response.bodyUsed],
  cancel: async (response) => [await response.body.cancel(), response.bodyUsed],
  "a change to its headers": (response) => response.headers.set("x", "1"),
  "its cookies and type": (response) => [response.headers.getSetCookie(), response.type],
  "a response made from it": (response) => whole(new Response(response.body, response)),
  "its real status": (response) =>
    ["status", "ok", "statusText"].map((name) => real(name, response)),
};

describe.each([
  ["no options", undefined],
  ["sendIds", { sendIds: true }],
])("with %s, it does as plain fetch does", (_, options) => {
  async function compare(input, use) {
    const ends = await servers();
    const outcome = (fetch) =>
      fetch(...input(ends))
        .then(use)
        .catch((error) => ({ threw: error.name }));
    const plain = await outcome(fetch);
    const ours = await run(withSecrets(), () => outcome(contextFetch(undefined, options)));
    expect(ours).toEqual(plain);
  }

  test.each(Object.entries(INPUTS))("for %s", (_, input) => compare(input, whole));

  test.each(Object.entries(USES))("with %s", async (_, use) => {
    for (const path of ["/", "/status/404", "/cut"])
      await compare(({ home }) => [home + path], use);
  });
});

// Not in the table, because the plain fetch of Node 24 loses it, against the standard.
test("a request keeps its referrer", async () => {
  const { home, seen } = await servers();
  await (await contextFetch()(new Request(home, { referrer: `${home}/from` }))).text();
  expect(seen[0].referer).toBe(`${home}/from`);
});

describe("a redirect", () => {
  const options = { propagate, sendIds: true };

  test.each([301, 302, 303, 307, 308])("by %i is not followed with a token", async (status) => {
    const { go, other, seen } = await servers();
    const send = (init) =>
      run(withSecrets(), () => contextFetch(undefined, options)(go(status, other), init));
    expect(await failure(send())).toEqual(naming("propagate"));
    expect([(await send({ redirect: "manual" })).status, seen.length]).toEqual([status, 2]);
  });

  test("is followed by a request that has no such value", async () => {
    const { go, other } = await servers();
    expect((await contextFetch(undefined, options)(go(302, other))).url).toBe(`${other}/`);
  });

  test("does not go through the given fetch again, which adds a credential", async () => {
    const { home, other, seen } = await servers();
    const authed = (path, init) =>
      fetch(new URL(path, home), { ...init, headers: [...init.headers, ["authorization", "a"]] });
    const send = () =>
      contextFetch(authed, { sendIds: true })(`/go/302/${encodeURIComponent(other)}`);
    await run(withSecrets(), send);
    expect(seen.map(({ authorization }) => authorization)).toEqual(["a", undefined]);
  });
});

describe("a response whose body is not read", () => {
  async function checked(path) {
    const ends = await servers();
    const [ctx, onCallEnd] = [withCancel(background()), vi.fn()];
    const fetch = contextFetch(undefined, { onCallEnd });
    const get = () => run(ctx, () => fetch(ends.home + path));
    return { ...ends, ctx, get, codes: () => onCallEnd.mock.calls.map(([{ code }]) => code) };
  }

  test("frees its socket and its context when it is collected, and is ok", async () => {
    const { get, ctx, closed, codes } = await checked("/endless");
    expect(await get().then(({ ok }) => ok)).toBe(true);
    await expect.poll(() => gc() ?? codes()).toEqual(["ok"]);
    await closed;
    expect(describeTree(ctx)).toBe("background.withCancel");
  });

  test.each([
    ["/endless", "ok"],
    ["/status/404", "not_found"],
  ])("from %s is %s when its context ends, and can no longer be read", async (path, code) => {
    const { get, ctx, codes } = await checked(path);
    const response = await get();
    ctx.cancel();
    expect([codes(), await failure(response.text())]).toEqual([[code], ctx.err]);
  });

  test("keeps no process alive until its deadline", async () => {
    const { home } = await servers();
    const script = `import * as c from "connectrpc-context";
      console.log((await c.run(c.withTimeout(c.background(), 600_000), () => c.contextFetch()("${home}"))).ok)`;
    const args = ["--input-type=module", "-e", script];
    expect((await promisify(execFile)(process.execPath, args, { timeout: 15_000 })).stdout).toBe(
      "true\n",
    );
  });

  test("is still a failure if it is cut or cancelled while it is read", async () => {
    const cut = await checked("/cut");
    await failure((await cut.get()).text());
    const { get, ctx, codes } = await checked("/endless");
    const reader = (await get()).body.getReader();
    await reader.read();
    ctx.cancel();
    expect([await failure(reader.read()), cut.codes(), codes()]).toEqual([
      ctx.err,
      ["unavailable"],
      ["canceled"],
    ]);
  });
});

test("it works with a fetch that has a base URL and bodies of its own", async () => {
  const server = http.createServer();
  const home = await listen(server);
  const based = async (path, init) => {
    await fetch(home + path, init);
    return new Response(
      new ReadableStream({ start: (c) => c.enqueue(Buffer.from("own")) ?? c.close() }),
    );
  };
  const response = contextFetch(based)("/relative");
  const [req, res] = await once(server, "request");
  res.end();
  expect([req.url, await (await response).text()]).toEqual(["/relative", "own"]);
});

describe("as the global fetch", () => {
  /**
   * Each makes `ours` a part of the global one, and gives how often `wrap`, somebody else's wrapper,
   * runs for three requests. Nothing shows that it leads back, until the first request has come back.
   */
  const INSTALLS = {
    "by itself": (ours) => Reflect.set(globalThis, "fetch", ours()) && 0,
    "wrapped at once": (ours, wrap) => {
      globalThis.fetch = ours();
      globalThis.fetch = wrap(globalThis.fetch);
      return 4;
    },
    "inside a wrapper": (ours, wrap) => Reflect.set(globalThis, "fetch", wrap(ours())) && 4,
    "inside a wrapper that calls it from a timer": (ours, wrap) => {
      const own = ours();
      globalThis.fetch = wrap((...args) =>
        new Promise((resolve) => setTimeout(resolve)).then(() => own(...args)),
      );
      return 4;
    },
    "beside a mock that comes later": async (ours, wrap) => {
      const [own, platform] = [await ours(), globalThis.fetch];
      globalThis.fetch = wrap(platform);
      await own("data:,");
      globalThis.fetch = own;
      return 1;
    },
  };

  test.each(Object.entries(INSTALLS))("%s, it makes each request once", async (_, install) => {
    const [platform, ids, records] = [Object.getOwnPropertyDescriptor(globalThis, "fetch"), [], []];
    onTestFinished(() => void Object.defineProperty(globalThis, "fetch", platform));
    const answer = (req, res) => ids.push(req.headers["x-request-id"]) && res.end("ok");
    const url = await listen(http.createServer(answer));
    let wrapped = 0;
    const wrap = (inner) => async (input, init) => {
      await wrapped++;
      return inner(input, { ...init, signal: AbortSignal.timeout(60_000) });
    };
    const onCallEnd = ({ peer }) => peer && records.push(peer);
    const expected = await install(() => contextFetch(undefined, { onCallEnd }), wrap);
    for (const _ of [1, 2, 3]) expect(await (await fetch(url)).text()).toBe("ok");
    expect([ids.filter(Boolean).length, records.length, wrapped]).toEqual([3, 3, expected]);
  });

  test("a wrapper that has used it for a request of its own still signs the next", async () => {
    const [platform, { home, seen }] = [globalThis.fetch, await servers()];
    onTestFinished(() => void Reflect.set(globalThis, "fetch", platform));
    const own = contextFetch();
    let key;
    globalThis.fetch = async function signing(input, init) {
      if (input === `${home}/key`) return platform(input, init);
      key ??= own(`${home}/key`);
      await key;
      return platform(input, { ...init, headers: { signed: "yes" } });
    };
    for (const send of [fetch, own]) await send(home);
    expect(seen.map(({ signed }) => signed)).toEqual([undefined, "yes", "yes"]);
  });

  test("making one leaves it as it was", () => {
    const before = Object.getOwnPropertyDescriptor(globalThis, "fetch");
    contextFetch();
    expect(Object.getOwnPropertyDescriptor(globalThis, "fetch")).toEqual(before);
  });

  const mocked = async () => new Response("mocked");
  test.each([
    ["node:test", () => mock.method(globalThis, "fetch", mocked)],
    ["Vitest", () => vi.spyOn(globalThis, "fetch").mockImplementation(mocked)],
    ["a bound function", () => Reflect.set(globalThis, "fetch", mocked.bind(null))],
  ])("a mock by %s, which comes at once, takes effect", async (_, install) => {
    const platform = Object.getOwnPropertyDescriptor(globalThis, "fetch");
    onTestFinished(() => void Object.defineProperty(globalThis, "fetch", platform));
    const own = contextFetch();
    install();
    for (const _ of [1, 2]) expect(await (await own("data:,real")).text()).toBe("mocked");
  });
});
