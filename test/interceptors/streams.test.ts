import { setImmediate } from "node:timers/promises";
import { Code } from "@connectrpc/connect";
import {
  background,
  callOptions,
  createServerInterceptor,
  current,
  describe as describeTree,
  getRequestId,
  run,
  sleep,
  withCancel,
  withRequestId,
  withTimeout,
} from "connectrpc-context";
import { describe, expect, test } from "vitest";
import {
  codeOf,
  collect,
  deferred,
  everyKind,
  failure,
  forever,
  MATRIX,
  streamOf,
  timeoutHeader,
} from "../support/calls.js";
import { manualClock, until } from "../support/clock.js";
import { hop } from "../support/servers.js";

describe.each(MATRIX.filter(({ kind }) => kind === "serverStream" || kind === "bidi"))(
  "the responses of $kind on $wire",
  ({ wire, kind }) => {
    const open = (client, options) => client[kind](kind === "bidi" ? streamOf({}) : {}, options);
    const read = (stream) => stream[Symbol.asyncIterator]();

    /** A handler that sends until the connection is full, and tells when it was closed. */
    async function flooding(server) {
      const closed = deferred();
      const text = "x".repeat(1 << 18);
      let [sent, seen] = [0, 0];
      const hasStopped = () => {
        const stopped = sent > 0 && sent === seen;
        seen = sent;
        return stopped;
      };
      async function* flood() {
        try {
          while (sent++ < 1000) yield { text };
        } finally {
          closed.resolve(Code[current().err?.code]);
        }
      }
      const parked = () => until(hasStopped);
      // Compressed, the whole flood would fit in the socket's buffers.
      const options = { wire, server, compressMinBytes: Infinity };
      return { closed, parked, ...(await hop({ [kind]: flood }, options)) };
    }

    test("are made under the context in every step and in finally", async () => {
      const seen = [];
      async function* steps() {
        try {
          for (let i = 0; i < 3; i++) {
            seen.push(getRequestId());
            yield {};
            seen.push(getRequestId());
            await sleep(current(), 1);
          }
        } finally {
          seen.push(getRequestId());
        }
      }
      const { client } = await hop({ [kind]: steps }, { wire });
      await collect(open(client, callOptions(withRequestId(background(), "id"))));
      expect(seen).toEqual(Array(7).fill("id"));
    });

    test("fail every read that is waiting when the context ends", async () => {
      const [reads, parked, clock] = [deferred(), deferred(), manualClock()];
      const ahead = (next) => async (req) => {
        const iterator = read((await next(req)).message);
        reads.resolve(await Promise.all([1, 2, 3].map(() => codeOf(iterator.next()))));
        throw new Error("nothing is left to send");
      };
      async function* one() {
        yield {};
        await (parked.resolve() ?? forever());
      }
      const interceptors = [ahead, createServerInterceptor({ maxTimeoutMs: 5000 })];
      const { plain } = await hop({ [kind]: one }, { wire, interceptors });
      await Promise.all([codeOf(collect(open(plain))), parked.then(() => clock.advance(5000))]);
      expect(await reads).toEqual(["OK", "DeadlineExceeded", "DeadlineExceeded"]);
    });

    test("end with the context's status when the handler returns quietly", async () => {
      const [parked, clock] = [deferred(), manualClock()];
      async function* quiet() {
        yield {};
        await (parked.resolve() ?? current().done);
      }
      const { plain } = await hop({ [kind]: quiet }, { wire });
      const failing = failure(collect(open(plain, timeoutHeader(wire, 5000))));
      await parked;
      await clock.advance(5000);
      const error = await failing;
      expect(error.code).toBe(Code.DeadlineExceeded);
      expect(error.metadata.get("x-request-id")).not.toContain(",");
    });

    test("close a parked handler at the deadline, while the caller is not reading", async () => {
      const { plain, closed, parked } = await flooding({ maxTimeoutMs: 5000 });
      const clock = manualClock();
      const stream = open(plain);
      await parked();
      await clock.advance(5000);
      expect(await closed).toBe("DeadlineExceeded");
      expect(await codeOf(collect(stream))).toBe("DeadlineExceeded");
    });

    test("close a parked handler when an abandoned stream's context ends", async () => {
      const { client, closed } = await flooding();
      const ctx = withCancel(background());
      const stream = read(run(ctx, () => open(client)));
      await stream.next();
      ctx.cancel();
      expect(await closed).toBe("Canceled");
      expect(await failure(stream.next())).toBe(ctx.err);
    });

    test("stop after `break` under `using`", async () => {
      const { client, closed } = await flooding();
      const parent = withCancel(background());
      {
        using ctx = withCancel(parent);
        for await (const _ of open(client, callOptions(ctx))) break;
      }
      expect(await closed).toBe("Canceled");
      expect(describeTree(parent)).toBe("background.withCancel");
    });

    test("that nobody reads cause no unhandled rejection when their context ends", async () => {
      const entered = deferred();
      const { client } = await hop(
        everyKind(() => entered.resolve(current()) ?? forever()),
        { wire },
      );
      const ctx = withCancel(background());
      open(client, callOptions(ctx));
      const served = await entered;
      ctx.cancel();
      open(client, callOptions(ctx));
      await served.done;
      await sleep(background(), 1);
      expect(served.err.code).toBe(Code.Canceled);
    });
  },
);

describe.each(MATRIX.filter(({ kind }) => kind === "clientStream" || kind === "bidi"))(
  "the requests of $kind on $wire",
  ({ wire, kind }) => {
    const send = (client, input, options) =>
      kind === "bidi" ? collect(client.bidi(input, options)) : client.clientStream(input, options);

    async function* stalling() {
      yield {};
      await forever();
    }

    /** A handler that reads to the end, and tells how its loop ended. */
    async function reading(server) {
      const [began, ended] = [deferred(), deferred()];
      const clientStream = async (requests) => {
        const loop = async () => {
          for await (const _ of requests) began.resolve();
        };
        ended.resolve(await codeOf(loop()));
        return {};
      };
      async function* bidi(requests) {
        yield await clientStream(requests);
      }
      return { began, ended, ...(await hop({ clientStream, bidi }, { wire, server })) };
    }

    test("fail a waiting handler at the deadline", async () => {
      const { plain, began, ended } = await reading({ maxTimeoutMs: 5000 });
      const [caller, clock] = [new AbortController(), manualClock()];
      const code = codeOf(send(plain, stalling(), { signal: caller.signal }));
      await began;
      await clock.advance(5000);
      expect(await ended).toBe("DeadlineExceeded");
      caller.abort();
      await code;
    });

    test("do not look complete when the caller cancels", async () => {
      const { client, began, ended } = await reading();
      const ctx = withCancel(background());
      const code = codeOf(send(client, stalling(), callOptions(ctx)));
      await began;
      ctx.cancel();
      expect([await code, await ended]).toEqual(["Canceled", "Canceled"]);
    });

    test("are made under the caller's context, and closed when it ends", async () => {
      const { client, began } = await reading();
      const seen = new Set();
      const closed = deferred();
      async function* input() {
        try {
          for (;;) {
            seen.add(getRequestId());
            yield await setImmediate({});
          }
        } finally {
          closed.resolve();
        }
      }
      const clock = manualClock();
      const ctx = withTimeout(withRequestId(background(), "id"), 5000);
      const code = run(ctx, () => codeOf(send(client, input())));
      await began;
      await clock.advance(5000);
      expect(await code).toBe("DeadlineExceeded");
      await closed;
      expect([...seen]).toEqual(["id"]);
    });
  },
);
