import { Code, ConnectError } from "@connectrpc/connect";
import {
  background,
  callOptions,
  createClientInterceptor,
  createRetryInterceptor,
  current,
  withCancel,
} from "connectrpc-context";
import { describe, expect, test } from "vitest";
import { call, codeOf, deferred, everyKind, FETCH_WIRES, WIRES } from "../support/calls.js";
import { manualClock, until } from "../support/clock.js";
import { isCollected } from "../support/observe.js";
import { rawPeer } from "../support/raw-peer.js";
import { dial, hop } from "../support/servers.js";

const DOWN = new ConnectError("down", Code.Unavailable);
const RETRY = { streams: true, applies: () => true, initialBackoffMs: 0 };

describe.each(["before", "after", "without"])("retry %s the client interceptor", (order) => {
  function chain(options) {
    const [retry, client] = [createRetryInterceptor(options), createClientInterceptor()];
    return { before: [retry, client], after: [client, retry], without: [retry] }[order];
  }

  /** Each attempt goes through its steps in `script`: a text to send, an error, or a promise. */
  async function scripted(script, retry, wire) {
    const attempts = [];
    async function* serverStream({ text }, { responseHeader, responseTrailer }) {
      const number = attempts.push({ text, ctx: current() });
      for (const fields of [responseHeader, responseTrailer]) fields.set("attempt", number);
      for (const step of script[Math.min(number, script.length) - 1]) {
        if (step instanceof Error) throw step;
        yield { text: await step };
      }
    }
    const { clientWith } = await hop({ serverStream }, { wire });
    const client = clientWith(...chain({ ...RETRY, ...retry }));
    const seen = [];
    async function read(options) {
      const note = (fields) => seen.push(`#${fields.get("attempt")}`);
      const hooks = { onHeader: note, onTrailer: note, ...options };
      for await (const { text } of client.serverStream({ text: "request" }, hooks)) seen.push(text);
    }
    return { attempts, seen, read: (options) => codeOf(read(options)) };
  }

  test.each([...WIRES, ...FETCH_WIRES])("gives the last attempt alone, on %s", async (wire) => {
    const { attempts, seen, read } = await scripted([[DOWN], [DOWN], ["a", "b"]], {}, wire);
    expect([await read(), seen]).toEqual(["OK", ["#3", "a", "b", "#3"]]);
    expect(attempts.map(({ text }) => text)).toEqual(Array(3).fill("request"));
  });

  test.each([
    ["has begun", [["a", DOWN], ["b"]], {}, ["Unavailable", 1, ["#1", "a"]]],
    ["is empty", [[], ["b"]], {}, ["OK", 1, ["#1", "#1"]]],
    ["keeps failing", [[DOWN]], {}, ["Unavailable", 3, ["#3"]]],
    ["fails for good", [[new ConnectError("", Code.NotFound)]], {}, ["NotFound", 1, ["#1"]]],
    ["is not covered", [[DOWN]], { applies: undefined }, ["Unavailable", 1, ["#1"]]],
    ["is not asked for", [[DOWN]], { streams: undefined }, ["Unavailable", 1, ["#1"]]],
  ])("a stream that %s", async (_, script, retry, expected) => {
    const { attempts, seen, read } = await scripted(script, retry);
    expect([await read(), attempts.length, seen]).toEqual(expected);
  });

  test("perAttemptTimeoutMs limits the wait for the first message, and nothing after it", async () => {
    const later = deferred();
    const script = [[deferred()], ["a", later]];
    const { attempts, seen, read } = await scripted(script, { perAttemptTimeoutMs: 1000 });
    const clock = manualClock();
    const result = read();
    await until(() => attempts.length);
    await clock.advance(1001);
    await until(() => seen.includes("a"));
    await attempts[0].ctx.done;
    await clock.advance(60_000);
    later.resolve("b");
    expect([await result, seen]).toEqual(["OK", ["#2", "a", "b", "#2"]]);
    expect(attempts[1].ctx.deadline).toBeUndefined();
  });

  test.each([[[]], [["a"]]])("a cancel after the messages %j reaches the callee", async (sent) => {
    for (const by of ["context", "signal"]) {
      const { attempts, seen, read } = await scripted([[DOWN], [...sent, deferred()]]);
      const ctx = withCancel(background());
      const result = read(by === "signal" ? { signal: ctx.signal } : callOptions(ctx));
      await until(() => attempts.length === 2 && sent.every((text) => seen.includes(text)));
      ctx.cancel();
      await attempts[1].ctx.done;
      expect([await result, attempts.length]).toEqual(["Canceled", 2]);
    }
  });

  test.each(["a status", "HTTP 401"])(
    "an earlier interceptor sees %s as with no retries",
    async (how) => {
      const refuse = () => Promise.reject(new ConnectError("", Code.Unauthenticated));
      const url =
        how === "a status"
          ? (await hop(everyKind(refuse))).url
          : await rawPeer((peer) => peer.headers({ ":status": 401 }, true));
      async function seenWith(streams) {
        const caught = [];
        const renewing = (next) => (req) =>
          next(req).catch((error) => caught.push(error.code) && next(req));
        return [
          await codeOf(
            call(dial(url, [renewing, ...chain({ ...RETRY, streams })]), "serverStream"),
          ),
          caught,
        ];
      }
      const caught = how === "a status" ? [] : [Code.Unauthenticated];
      expect([await seenWith(true), await seenWith(false)]).toEqual(
        Array(2).fill(["Unauthenticated", caught]),
      );
    },
  );

  test("watches that never end keep the throttle open", async () => {
    let starts = 0;
    async function* serverStream() {
      if (++starts % 15 === 0) throw DOWN;
      yield {};
      await current().done;
    }
    const client = (await hop({ serverStream }, { wire: "memory" })).clientWith(...chain(RETRY));
    for (let count = 0; count < 150; count++) {
      using ctx = withCancel(background());
      const watch = client.serverStream({}, { signal: ctx.signal })[Symbol.asyncIterator]();
      expect(await codeOf(watch.next())).toBe("OK");
    }
  });

  test("a watch that is retried without end keeps none of its failed attempts", async () => {
    const sent = [];
    const failing = (next) => async (req) => {
      if (sent.push(new WeakRef(req.signal)) < 20) throw new ConnectError("", Code.Unavailable);
      return await next(req);
    };
    async function* serverStream() {
      yield {};
      await current().done;
    }
    const { clientWith } = await hop({ serverStream });
    const client = clientWith(
      ...chain({ ...RETRY, maxAttempts: Infinity, throttle: false }),
      failing,
    );
    const watch = client.serverStream({})[Symbol.asyncIterator]();
    await watch.next();
    expect([await isCollected(sent[5]), sent.length, watch]).toEqual([true, 20, expect.anything()]);
  });

  test.each(["clientStream", "bidi"])("a %s call is not retried", async (kind) => {
    let runs = 0;
    const { clientWith } = await hop(everyKind(() => ++runs && Promise.reject(DOWN)));
    expect([await codeOf(call(clientWith(...chain(RETRY)), kind)), runs]).toEqual([
      "Unavailable",
      1,
    ]);
  });
});
