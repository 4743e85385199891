// SDKs that a handler calls, against a mock on loopback. Each throws errors of its own classes.
import http from "node:http";
import Anthropic from "@anthropic-ai/sdk";
import { Code, ConnectError } from "@connectrpc/connect";
import axios from "axios";
import { contextFetch, current, run, sleep, withCancel, withTimeout } from "connectrpc-context";
import OpenAI from "openai";
import { describe, expect, test } from "vitest";
import { codeOf, deferred, everyKind } from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { importBlock } from "../support/doc-blocks.js";
import { captureLog } from "../support/observe.js";
import { hop, listen } from "../support/servers.js";

const models =
  (Sdk) =>
  async (baseURL, { signal, fetch }) =>
    await new Sdk({ baseURL, apiKey: "none", maxRetries: 0, fetch }).models.list(
      ...(Sdk === Anthropic ? [{}] : []),
      { signal },
    );
const SDKS = {
  axios: (url, { signal, fetch }) =>
    axios.get(url, { signal, proxy: false, ...(fetch && { adapter: "fetch", env: { fetch } }) }),
  OpenAI: models(OpenAI),
  Anthropic: models(Anthropic),
};

/** Serves `work(url)`, where `url` never answers. `meanwhile` runs once a request has got there. */
async function serving(work, meanwhile, options) {
  const { logger, lines } = captureLog();
  const [arrived, settled] = [deferred(), deferred()];
  const url = await listen(
    http.createServer((req, res) =>
      req.url.startsWith("/broken") ? res.writeHead(500).end() : arrived.resolve(),
    ),
  );
  const handler = () => work(url).finally(settled.resolve);
  const { plain } = await hop(everyKind(handler), { server: { logger } });
  const clock = manualClock();
  const code = codeOf(plain.unary({}, options));
  await arrived;
  await meanwhile(clock);
  await Promise.all([settled, code]);
  await new Promise(setImmediate);
  return [await code, ...lines.map(({ level }) => level)];
}

const later = (ms) => (clock) => clock.advance(ms);

describe.each(Object.entries(SDKS))("%s", (_, request) => {
  const withSignal = (url) => request(url, { signal: current().signal });
  const step = (url) =>
    run(withTimeout(current(), 100), () => request(url, { fetch: contextFetch() }));

  test("stopped by the deadline gets no error line", async () => {
    const result = await serving(withSignal, later(5000), { timeoutMs: 5000 });
    expect(result).toEqual(["DeadlineExceeded", "warn", "warn"]);
  });

  test("stopped by its caller gets no error line", async () => {
    const caller = new AbortController();
    const result = await serving(withSignal, () => caller.abort(), { signal: caller.signal });
    expect(result).toEqual(["Canceled", "info", "warn"]);
  });

  test("on contextFetch has the status of a step that expires", async () => {
    expect(await serving(step, later(100))).toEqual(["DeadlineExceeded", "warn"]);
  });

  test("keeps a code that the handler gives such an error", async () => {
    const choose = (error) => Promise.reject(ConnectError.from(error, Code.Aborted));
    expect(await serving((url) => step(url).catch(choose), later(100))).toEqual([
      "Aborted",
      "warn",
    ]);
  });

  test("that really fails after a step has expired is Internal", async () => {
    const work = (url) => step(url).catch(() => withSignal(`${url}/broken`));
    expect(await serving(work, later(100))).toEqual(["Internal", "error"]);
  });

  test("with a step's signal is Internal, and DeadlineExceeded by the recipe", async () => {
    const { within } = await importBlock("docs/recipes.md", "sdk-step.ts");
    const bare = (url) => request(url, { signal: withTimeout(current(), 100).signal });
    const wrapped = (url) => within(100, (signal) => request(url, { signal }));
    expect(await serving(bare, later(100))).toEqual(["Internal", "error"]);
    expect(await serving(wrapped, later(100))).toEqual(["DeadlineExceeded", "warn"]);
  });
});

const wrap = (cause) => new Error("wrapped", { cause });
const circle = wrap();
circle.cause = wrap(circle);

test.each([
  ["three deep", (err) => wrap(wrap(wrap(err))), "Canceled"],
  ["in a plain object", (err) => ({ cause: err }), "Canceled"],
  [
    "under a chosen code",
    (err) => wrap(new ConnectError("", Code.Aborted, {}, [], err)),
    "Internal",
  ],
  ["only imitated", (err) => wrap(new ConnectError(err.rawMessage, err.code)), "Internal"],
  ["not in a circle of causes", () => circle, "Internal"],
])("a context's error %s", async (_, errorFrom, code) => {
  const work = () => {
    const ctx = withCancel(current());
    ctx.cancel();
    throw errorFrom(ctx.err);
  };
  expect(await codeOf((await hop(everyKind(work))).plain.unary({}))).toBe(code);
});

test.each([
  ["reading undefined", () => current().nothing.more, "error"],
  ["an unknown name", () => Promise.reject(new ReferenceError("x is not defined")), "error"],
  ["a failed fetch", () => Promise.reject(new TypeError("terminated", { cause: wrap() })), "warn"],
  ["a closed stream", () => new ReadableStream({ start: (c) => c.enqueue(c.close()) }), "warn"],
  ["a cut body", () => JSON.parse("{"), "warn"],
])("a late failure from %s is logged at its level", async (_, fail, level) => {
  const work = (url) => {
    fetch(url).catch(() => {});
    return sleep(current(), 9000).catch(fail);
  };
  const result = await serving(work, later(5000), { timeoutMs: 5000 });
  expect(result).toEqual(["DeadlineExceeded", "warn", level]);
});
