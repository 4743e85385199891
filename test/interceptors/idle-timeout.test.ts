import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { Code } from "@connectrpc/connect";
import {
  background,
  callOptions,
  createClientInterceptor,
  createRetryInterceptor,
  createServerInterceptor,
  current,
  withTimeout,
} from "connectrpc-context";
import { describe, expect, test, vi } from "vitest";
import {
  call,
  codeOf,
  collect,
  deferred,
  everyKind,
  FETCH_WIRES,
  failure,
  forever,
  MATRIX,
  stuck,
  WIRES,
} from "../support/calls.js";
import { expiring, manualClock, until } from "../support/clock.js";
import { hop } from "../support/servers.js";

const IDLE = { idleTimeoutMs: 1000 };
const TIMED_OUT = {
  code: Code.DeadlineExceeded,
  rawMessage: expect.stringContaining("idleTimeoutMs"),
};
const DUPLEX = WIRES.filter((wire) => !wire.endsWith("1.1"));
const STREAMS = [
  ...MATRIX.filter(({ kind }) => kind !== "unary" && kind !== "get"),
  ...FETCH_WIRES.map((wire) => ({ wire, kind: "serverStream" })),
];

/** Messages that a test gives one by one, with `push`, until `push(undefined)`. */
function feed() {
  const slots = [deferred()];
  async function* messages() {
    for (let i = 0; (await slots[i]) !== undefined; i++) yield { text: await slots[i] };
  }
  const push = (text) => slots.at(slots.push(deferred()) - 2).resolve(text);
  return Object.assign(messages(), { push });
}

function recording(options) {
  const records = [];
  return { records, options: { ...IDLE, ...options, onCallEnd: (one) => records.push(one) } };
}

describe("a client", () => {
  test.each(STREAMS)("gives up on a $kind that never answers, on $wire", async ({ wire, kind }) => {
    const { entered, work } = stuck();
    const { records, options } = recording();
    const { client } = await hop(everyKind(work), { wire, client: options });
    expect(await failure(expiring(() => call(client, kind), entered))).toMatchObject(TIMED_OUT);
    expect(records).toMatchObject([{ endReason: "deadline", code: "deadline_exceeded" }]);
    // Connect tells a handler on HTTP/1.1 nothing once the request has been read.
    if (!wire.endsWith("1.1")) await (await entered).done;
  });

  test.each(WIRES)("counts from the last message, and only during a read, on %s", async (wire) => {
    const source = feed();
    const { client } = await hop({ serverStream: () => source }, { wire, client: IDLE });
    const clock = manualClock();
    const reader = client.serverStream({})[Symbol.asyncIterator]();
    for (const text of ["a", "b", "c"]) {
      const read = reader.next();
      await clock.advance(999);
      source.push(text);
      expect((await read).value.text).toBe(text);
      await clock.advance(text === "b" ? 60_000 : 0);
    }
    const last = failure(reader.next());
    await clock.advance(1000);
    expect(await last).toMatchObject(TIMED_OUT);
  });

  test.each(DUPLEX)("is kept alive by its own messages, as its server is, on %s", async (wire) => {
    const [input, got] = [feed(), []];
    async function clientStream(requests) {
      for await (const { text } of requests) got.push(text);
      return { text: got.join("") };
    }
    const { client } = await hop({ clientStream }, { wire, client: IDLE, server: IDLE });
    const clock = manualClock();
    const answer = client.clientStream(input);
    for (const text of "abcd") {
      input.push(text);
      await until(() => got.includes(text));
      await clock.advance(900);
    }
    input.push(undefined);
    expect((await answer).text).toBe("abcd");
  });

  test("reads what came during a pause of its process before it gives up", async () => {
    const [source, entered] = [feed(), deferred()];
    const serverStream = () => entered.resolve() ?? source;
    const { client } = await hop({ serverStream }, { client: IDLE });
    const clock = manualClock();
    const read = client.serverStream({})[Symbol.asyncIterator]().next();
    await entered;
    clock.block(5000);
    await clock.advance(1000);
    source.push("late");
    expect((await read).value.text).toBe("late");
  });

  test("only reports under enforce: false", async () => {
    const [gate, entered] = [deferred(), deferred()];
    const { records, options } = recording();
    const callee = await hop(
      everyKind(() => entered.resolve() ?? gate),
      { client: options },
    );
    const work = () => call(callee.client, "serverStream");
    const { plain } = await hop(everyKind(work), { server: { enforce: false } });
    const clock = manualClock();
    const answer = call(plain, "unary");
    await entered;
    await clock.advance(5000);
    gate.resolve("late");
    expect(await answer).toBe("late");
    expect(records).toMatchObject([{ code: "ok", wouldEnd: "deadline" }]);
  });
});

describe("a server", () => {
  const reading = (entered) => ({
    async *bidi(requests) {
      for await (const request of requests) yield entered.resolve(current()) ?? request;
    },
  });

  test.each(DUPLEX)("gives up on a caller that sends nothing more, on %s", async (wire) => {
    const [input, entered] = [feed(), deferred()];
    const { records, options } = recording();
    const { plain } = await hop(reading(entered), { wire, server: options });
    const clock = manualClock();
    input.push("one");
    const reader = plain.bidi(input)[Symbol.asyncIterator]();
    await reader.next();
    const last = failure(reader.next());
    await until(async () => (await clock.advance(500)) && records.length);
    input.push(undefined);
    expect([await last, (await entered).err]).toMatchObject([TIMED_OUT, TIMED_OUT]);
    expect(records).toMatchObject([{ endReason: "deadline" }]);
  });

  test.each(WIRES)("gives up on a caller that takes no message, on %s", async (wire) => {
    const caught = [];
    async function* serverStream() {
      try {
        for (;;) yield { text: "x".repeat(100_000) };
      } catch (error) {
        caught.push(error);
      }
    }
    const { plain } = await hop(
      { serverStream },
      { wire, server: IDLE, compressMinBytes: Infinity },
    );
    const clock = manualClock();
    const reader = plain.serverStream({})[Symbol.asyncIterator]();
    await reader.next();
    await until(async () => (await clock.advance(500)) && caught.length);
    expect(caught).toMatchObject([TIMED_OUT]);
    expect(await failure(collect({ [Symbol.asyncIterator]: () => reader }))).toMatchObject(
      TIMED_OUT,
    );
  });

  test.each(MATRIX)("does not cut a silent $kind handler, on $wire", async ({ wire, kind }) => {
    const [gate, entered] = [deferred(), deferred()];
    const work = () => entered.resolve() ?? gate;
    const client = kind === "unary" || kind === "get" ? IDLE : {};
    const ends = await hop(everyKind(work), { wire, server: IDLE, client });
    const clock = manualClock();
    const answer = call(ends.client, kind);
    await entered;
    await clock.advance(60_000);
    gate.resolve("late");
    expect(await answer).toBe("late");
  });

  test("only reports under enforce: false", async () => {
    const [input, entered] = [feed(), deferred()];
    const { records, options } = recording({ enforce: false });
    const { plain } = await hop(reading(entered), { wire: "memory", server: options });
    const clock = manualClock();
    input.push("one");
    const answer = codeOf(collect(plain.bidi(input)));
    await entered;
    await clock.advance(5000);
    input.push(undefined);
    expect([await answer, records]).toMatchObject(["OK", [{ code: "ok", wouldEnd: "deadline" }]]);
  });
});

test("it sets no timer for each message, and leaves none behind", async () => {
  async function* serverStream() {
    for (let i = 0; i < 500; i++) yield {};
  }
  const { client } = await hop({ serverStream }, { wire: "memory", client: IDLE, server: IDLE });
  manualClock();
  const timers = vi.spyOn(globalThis, "setTimeout");
  expect(await collect(client.serverStream({}))).toHaveLength(500);
  expect([timers.mock.calls.length, vi.getTimerCount()]).toEqual([2, 0]);
  timers.mockRestore();
});

test("its function is asked for streams alone, and a bad value is named", async () => {
  const asked = [];
  const options = { idleTimeoutMs: ({ name }) => void asked.push(name) };
  const { client } = await hop(
    everyKind(() => ""),
    { client: options, server: options },
  );
  for (const kind of ["unary", "bidi"]) await call(client, kind);
  expect(asked).toEqual(["Bidi", "Bidi"]);
  for (const create of [createClientInterceptor, createServerInterceptor])
    expect(() => create({ idleTimeoutMs: 0 })).toThrow("idleTimeoutMs");
  const bad = await hop(everyKind(forever), { client: { idleTimeoutMs: () => -1 } });
  expect((await failure(call(bad.client, "bidi"))).message).toContain("idleTimeoutMs");
});

test.each(["alone", "after retry", "before retry"])(
  "callOptions with timeoutMs: 0 lifts the default of a client interceptor %s, and no deadline",
  async (place) => {
    const { clientWith } = await hop(
      everyKind(() => `${Math.ceil(current().remainingMs() / 1000)}`),
    );
    const chain = [createClientInterceptor({ defaultTimeoutMs: 5000 })];
    if (place !== "alone")
      chain.splice(Number(place === "before retry"), 0, createRetryInterceptor());
    const client = clientWith(...chain);
    using ctx = withTimeout(background(), 60_000);
    for (const kind of ["get", "serverStream"]) {
      const seconds = (parent, options) => call(client, kind, callOptions(parent, options));
      expect(await seconds(background(), { timeoutMs: 0 })).toBe("NaN");
      expect(Number(await seconds(ctx, { timeoutMs: 0 }))).toBeGreaterThan(5);
      expect(Number(await seconds(background()))).toBeLessThanOrEqual(5);
    }
  },
);

test("the timer of a stream that nobody reads keeps no process alive", async () => {
  const script = `
    import { createClient, createRouterTransport } from "@connectrpc/connect";
    import { createClientInterceptor } from "connectrpc-context";
    import { ProbeService } from "./gen/probe/v1/probe_pb.ts";
    const impl = { async *serverStream() { yield { text: "one" }; await new Promise(() => {}); } };
    const transport = { interceptors: [createClientInterceptor({ idleTimeoutMs: 600_000 })] };
    const client = createClient(ProbeService, createRouterTransport((r) => r.service(ProbeService, impl), { transport }));
    globalThis.kept = client.serverStream({});
    for await (const { text } of kept) { console.log(text); break; }`;
  const args = ["--import", "tsx", "--input-type=module", "-e", script];
  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 30_000 });
  expect(stdout).toBe("one\n");
});
