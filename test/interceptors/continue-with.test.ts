import { Code, createContextKey } from "@connectrpc/connect";
import {
  background,
  callOptions,
  contextOf,
  continueWith,
  createClientInterceptor,
  createServerInterceptor,
  current,
  describe as describeTree,
  getBaggage,
  withBaggage,
  withCancel,
  withoutCancel,
  withTimeout,
  withValue,
} from "connectrpc-context";
import { kUserId } from "connectrpc-context/keys";
import { describe, expect, test, vi } from "vitest";
import {
  call,
  codeOf,
  collect,
  deferred,
  everyKind,
  failure,
  forever,
  KINDS,
  MATRIX,
  streamOf,
} from "../support/calls.js";
import { naming } from "../support/errors.js";
import { captureLog, UUID } from "../support/observe.js";
import { hop } from "../support/servers.js";

const kTenant = createContextKey(undefined);
const propagate = { "x-tenant": kTenant };
const deriving = (derive) => (next) => (req) => continueWith(derive(current(), req), next, req);
const verified = (ctx) => withTimeout(withValue(ctx, kTenant, "verified"), 5000);
const view = (ctx) => `${ctx.value(kTenant)} ${Math.ceil(ctx.remainingMs() / 5000)}`;
const claimed = { headers: { "x-tenant": "claimed" }, timeoutMs: 60_000 };

const PLACES = ["after", "before"];
const place = (where, library, user) => (where === "after" ? [library, user] : [user, library]);

describe.each(MATRIX)("$kind on $wire", ({ wire, kind }) => {
  describe.each(PLACES)("%s the server interceptor", (where) => {
    const serving = (work, derive, options) =>
      hop(everyKind(work), {
        wire,
        interceptors: place(where, createServerInterceptor(options), deriving(derive)),
      });

    test("the handler has the context's values and deadline, not the caller's", async () => {
      const work = (hctx) =>
        [view(current()), contextOf(hctx) === current(), hctx.signal === current().signal].join();
      const { plain } = await serving(work, verified, { propagate, trust: true });
      expect(await call(plain, kind, claimed)).toBe("verified 1,true,true");
    });

    test("the call ends with the context, though the handler ignores it", async () => {
      const [entered, record] = [deferred(), deferred()];
      let ctx;
      const derive = (parent) => {
        ctx = withCancel(parent);
        return ctx;
      };
      const work = ({ signal }) => entered.resolve(signal) ?? forever();
      const { plain } = await serving(work, derive, { onCallEnd: record.resolve });
      const error = failure(call(plain, kind));
      const signal = await entered;
      ctx.cancel();
      expect([(await error).code, signal.aborted]).toEqual([Code.Canceled, true]);
      expect((await error).metadata.get("x-request-id")).toMatch(UUID);
      expect((await record).code).toBe("canceled");
    });
  });

  describe.each(PLACES)("%s the client interceptor", (where) => {
    const chain = (derive, options) =>
      place(where, createClientInterceptor(options), deriving(derive));

    test("the callee gets the context's deadline, values and baggage", async () => {
      const work = () => `${view(current())} ${getBaggage().get("a")}`;
      const { clientWith } = await hop(everyKind(work), {
        wire,
        server: { propagate, trust: true },
      });
      const derive = (_, req) => withBaggage(verified(contextOf(req)), "a", "1");
      const parent = withValue(withTimeout(background(), 60_000), kTenant, "outer");
      const client = clientWith(...chain(derive, { propagate }));
      expect(await call(client, kind, callOptions(parent))).toBe("verified 1 1");
    });

    test.each(["context", "own signal"])("the call ends with its %s", async (how) => {
      const entered = deferred();
      const work = () => entered.resolve(current()) ?? forever();
      const { clientWith } = await hop(everyKind(work), { wire });
      const [ctx, own, onCallEnd] = [withCancel(background()), withCancel(background()), vi.fn()];
      const client = clientWith(...chain(() => ctx, { onCallEnd }));
      const code = codeOf(call(client, kind, { signal: own.signal }));
      const served = await entered;
      (how === "context" ? ctx : own).cancel();
      await served.done;
      expect([await code, onCallEnd.mock.calls]).toMatchObject([
        "Canceled",
        [[{ code: "canceled" }]],
      ]);
    });
  });
});

test.each(KINDS)(
  "%s: the call's line has the user, and a late failure gets its own",
  async (kind) => {
    const { logger, lines } = captureLog();
    const [entered, outcome] = [deferred(), deferred()];
    const ctx = deferred();
    const derive = (parent) => {
      const derived = withCancel(withValue(parent, kUserId, "u1"));
      return ctx.resolve(derived) ?? derived;
    };
    const interceptors = [createServerInterceptor({ logger }), deriving(derive)];
    const { plain } = await hop(
      everyKind(() => entered.resolve() ?? outcome),
      { interceptors },
    );
    const code = codeOf(call(plain, kind));
    await entered;
    (await ctx).cancel();
    await code;
    outcome.reject(new Error("too late"));
    await expect
      .poll(() => lines)
      .toMatchObject([{ code: "canceled", userId: "u1" }, { err: { message: "too late" } }]);
  },
);

test("an interceptor can catch the end of the context that it gave, and answer", async () => {
  const limit = (next) => (req) =>
    continueWith(withTimeout(current(), 1), next, req).catch((error) => ({
      ...req,
      header: new Headers(),
      trailer: new Headers(),
      message: { $typeName: req.method.output.typeName, text: Code[error.code] },
    }));
  const server = await hop(everyKind(forever), {
    wire: "connect/2",
    interceptors: [
      createServerInterceptor(),
      (next) => async (req) => {
        const res = await limit(next)(req);
        return { ...res, header: new Headers({ "content-type": "application/proto" }) };
      },
    ],
  });
  expect(await call(server.plain, "unary")).toBe("DeadlineExceeded");
  const { clientWith } = await hop(everyKind(forever), { interceptors: [] });
  expect(await call(clientWith(createClientInterceptor(), limit), "unary")).toBe(
    "DeadlineExceeded",
  );
});

test("every step of a stream, its reads and its finally follow the context", async () => {
  const [seen, ctx, closed] = [[], deferred(), deferred()];
  const derive = (parent) => {
    const derived = verified(parent);
    return ctx.resolve(derived) ?? derived;
  };
  async function* bidi(requests) {
    try {
      for await (const _ of requests) {
        yield {};
        seen.push(view(current()));
        (await ctx).cancel();
      }
    } catch (error) {
      seen.push(error === (await ctx).err);
    } finally {
      closed.resolve(current().value(kTenant));
    }
  }
  async function* input() {
    yield {};
    await closed;
  }
  const interceptors = [createServerInterceptor(), deriving(derive)];
  const { plain } = await hop({ bidi }, { interceptors });
  expect(await codeOf(collect(plain.bidi(input())))).toBe("Canceled");
  expect([await closed, seen]).toEqual(["verified", ["verified 1", true]]);
});

test("under withoutCancel, the handler outlasts a caller that leaves", async () => {
  const [entered, record] = [deferred(), deferred()];
  const interceptors = [
    createServerInterceptor({ onCallEnd: record.resolve }),
    deriving(withoutCancel),
  ];
  const work = ({ signal }) => entered.resolve(signal) ?? forever();
  const { plain } = await hop(everyKind(work), { interceptors });
  const caller = withCancel(background());
  const code = codeOf(plain.unary({}, { signal: caller.signal }));
  const signal = await entered;
  caller.cancel();
  expect([await code, (await record).code, signal.aborted]).toEqual([
    "Canceled",
    "canceled",
    false,
  ]);
});

test.each(KINDS)(
  "%s: it works with no interceptor of the library, and ends no context",
  async (kind) => {
    const shared = verified(background());
    const interceptors = [deriving(() => shared)];
    const { clientWith } = await hop(
      everyKind(() => view(current())),
      { interceptors },
    );
    for (const library of [[], [createClientInterceptor()]]) {
      expect(await call(clientWith(...interceptors, ...library), kind)).toBe("verified 1");
    }
    expect([shared.err, describeTree(shared).split("\n").length]).toEqual([undefined, 1]);
  },
);

test.each(PLACES)(
  "%s the client, an unread stream's end is no unhandled rejection",
  async (where) => {
    const entered = deferred();
    const { clientWith } = await hop(everyKind(() => entered.resolve(current()) ?? forever()));
    const ctx = withCancel(background());
    clientWith(
      ...place(
        where,
        createClientInterceptor(),
        deriving(() => ctx),
      ),
    ).bidi(streamOf({}));
    const served = await entered;
    ctx.cancel();
    await served.done;
    expect(served.err.code).toBe(Code.Canceled);
  },
);

test("with ambient: false it sets contextOf and leaves current() alone", async () => {
  const derive = (_, req) => verified(contextOf(req));
  const interceptors = [createServerInterceptor({ ambient: false }), deriving(derive)];
  const work = (hctx) => `${view(contextOf(hctx))} ${current() === background()}`;
  const { plain } = await hop(everyKind(work), { interceptors });
  expect(await call(plain, "serverStream")).toBe("verified 1 true");
});

test("it refuses its arguments in the wrong order", async () => {
  await expect(continueWith(() => {}, {}, current())).rejects.toThrow(naming("ctx"));
  await expect(continueWith(current(), {}, () => {})).rejects.toThrow(naming("next"));
});

test("a value of Connect's wins over that of an earlier interceptor's context", async () => {
  const setting = (next) => (req) => req.contextValues.set(kTenant, "set") && next(req);
  const interceptors = [deriving(verified), setting, createServerInterceptor()];
  const work = () => current().value(kTenant);
  const { plain } = await hop(everyKind(work), { interceptors });
  expect(await call(plain, "unary")).toBe("set");
});

test("a handler that fails in time under it gets one line", async () => {
  const { logger, lines } = captureLog();
  const interceptors = [createServerInterceptor({ logger }), deriving(verified)];
  const work = () => Promise.reject(new RangeError("boom"));
  const { plain } = await hop(everyKind(work), { interceptors });
  await failure(plain.unary({}));
  expect(lines.map(({ msg }) => msg)).toEqual(["call ended"]);
});
