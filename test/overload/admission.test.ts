import { Code, ConnectError } from "@connectrpc/connect";
import { sleep, withoutCancel, withPriority, withTimeout, withTraceId } from "connectrpc-context";
import { describe, expect, test } from "vitest";
import { median } from "../../bench/support/report.js";
import { forever } from "../support/calls.js";
import { TRACE_ID } from "../support/observe.js";
import { SHAPES } from "./shapes.js";
import { simulate } from "./simulation.js";

const { build: onePool } = SHAPES["a pool"];
const OVERLOAD = [[10_000, 300]];

/** `onePool`, with each request's context changed by `change(ctx, request, random)`. */
const changed = (change, options) => (parts) => {
  const call = onePool(parts, options);
  return (ctx, request) => call(change(ctx, request, parts.random));
};

describe.each(Object.entries(SHAPES))(
  "%s",
  (_, { build, capacity, least, timeoutMs, settleMs = 6000, runs = 1 }) => {
    test.each([
      [1.3, 1],
      [3, 2],
      [10, 3],
    ])("at %d times its capacity stays useful, and recovers in a second", async (load, seed) => {
      const end = settleMs + 5000;
      const phases = [
        [end, load * capacity],
        [3000, capacity / 2],
      ];
      const shares = [];
      for (let run = 0; run < runs; run++) {
        const results = await simulate(build, phases, { seed: seed + run, timeoutMs });
        shares.push(results.ofCapacity(capacity, settleMs, end));
        expect([results.sent(end + 1000).count("refused"), results.count("open")]).toEqual([0, 0]);
      }
      expect(median(shares)).toBeGreaterThanOrEqual(least);
      expect(Math.min(...shares)).toBeGreaterThanOrEqual(least - 5);
    });

    test("refuses nothing at 70% of its capacity", async () => {
      const results = await simulate(build, [[10_000, 0.7 * capacity]], { timeoutMs });
      expect([results.count("refused"), results.answered > 95]).toEqual([0, true]);
    });
  },
);

test.each(["a pool", "a full CPU", "three calls in turn"])(
  "%s collapses without admission",
  async (name) => {
    const { build, capacity, timeoutMs } = SHAPES[name];
    const results = await simulate((parts) => build(parts, false), [[6000, 3 * capacity]], {
      timeoutMs,
    });
    expect(results.ofCapacity(capacity, 3000, 6000)).toBeLessThan(10);
  },
);

test.each(["a pool", "a full CPU", "three calls in turn", "three calls at once"])(
  "%s has the same gains under maxConcurrency, too high or right",
  async (name) => {
    const { build, capacity, least, timeoutMs } = SHAPES[name];
    for (const maxConcurrency of [4, 200]) {
      const capped = (parts) => build(parts, { maxConcurrency });
      const shares = [];
      for (const seed of [1, 2, 3]) {
        const results = await simulate(capped, [[8000, 3 * capacity]], { seed, timeoutMs });
        shares.push(results.ofCapacity(capacity, 3000, 8000));
      }
      // As in the benchmark, the median counts: one run in a few is some points lower.
      expect(median(shares)).toBeGreaterThanOrEqual(least);
      expect(Math.min(...shares)).toBeGreaterThanOrEqual(least - 5);
    }
  },
);

test.each([3, 4, 5, 6, 7, 8])(
  "CPU after a wait does not collapse at 10 times capacity: seed %i",
  async (seed) => {
    const { build, capacity } = SHAPES["CPU after a wait"];
    const results = await simulate(build, [[11_000, 10 * capacity]], { seed });
    expect(results.ofCapacity(capacity, 6000, 11_000)).toBeGreaterThanOrEqual(90);
  },
);

test("a cold start into overload is under control within a second and a half", async () => {
  const results = await simulate(onePool, [[3000, 400]]);
  expect(results.ofCapacity(100, 1500, 3000)).toBeGreaterThanOrEqual(95);
});

test("at 100,000 calls a second it finds a pool of a thousand slots", async () => {
  const build = ({ pool, service }) => {
    const use = pool(() => 1000);
    return service((ctx) => use(30, ctx));
  };
  const results = await simulate(build, [[1500, 100_000]], { timeoutMs: 200 });
  expect(results.ofCapacity(33_333, 1000, 1500)).toBeGreaterThanOrEqual(95);
}, 120_000);

test("it follows a capacity that halves and later doubles", async () => {
  const build = ({ pool, service }) => {
    const use = pool((now) => (now < 4000 ? 8 : now < 8000 ? 4 : 16));
    return service((ctx) => use(40, ctx));
  };
  const results = await simulate(build, [[12_000, 600]]);
  expect(results.ofCapacity(100, 4500, 8000)).toBeGreaterThanOrEqual(95);
  expect(results.ofCapacity(400, 8500, 12_000)).toBeGreaterThanOrEqual(95);
});

test("a capacity that falls far below the usual load is not taken for a passing fault", async () => {
  const build = ({ pool, service }) => {
    const use = pool((now) => (now < 4000 ? 100 : 4));
    return service((ctx) => use(40, ctx));
  };
  const results = await simulate(build, [[10_000, 1000]]);
  expect(results.ofCapacity(100, 6000, 10_000)).toBeGreaterThanOrEqual(95);
});

describe("priority", () => {
  const tagging = (shares) => (ctx, request, random) => {
    const draw = random();
    request.tag = draw < shares.critical ? "critical" : draw < shares.rest ? "normal" : "sheddable";
    return withPriority(ctx, request.tag);
  };

  test.each(["a pool", "a full CPU"])("keeps the critical fifth whole on %s", async (name) => {
    const { build, capacity } = SHAPES[name];
    const tag = tagging({ critical: 0.2, rest: 1 });
    const tagged = (parts) => {
      const call = build(parts);
      return (ctx, request) => call(tag(ctx, request, parts.random));
    };
    const results = await simulate(tagged, [[20_000, 3 * capacity]]);
    expect(results.sent(2000).tagged("critical").answered).toBeGreaterThanOrEqual(99);
  });

  test("drops sheddable work before any other", async () => {
    const results = await simulate(changed(tagging({ critical: 0.05, rest: 0.15 })), OVERLOAD);
    const answered = (tag) => results.sent(2000).tagged(tag).answered;
    expect([answered("critical"), answered("normal") > 97, answered("sheddable") < 25]).toEqual([
      100,
      true,
      true,
    ]);
  });

  test("changes no order while everything fits", async () => {
    const started = [];
    const build = ({ service, wait, random }) => {
      const call = service((ctx) => started.push(ctx.deadline) && wait(10), { maxConcurrency: 1 });
      const tag = tagging({ critical: 0.3, rest: 0.6 });
      let sent = 0;
      return (ctx, request) => call(withTimeout(tag(ctx, request, random), 5000 + 100 * sent++));
    };
    const results = await simulate(build, [[30, 1000]], { timeoutMs: 60_000 });
    expect([results.answered, started]).toEqual([100, started.toSorted((a, b) => a - b)]);
  });
});

test.each([TRACE_ID, "1".repeat(32), "2".repeat(32), "3".repeat(32)])(
  "a caller gains nothing by repeating the trace ID %s",
  async (id) => {
    const repeat = (ctx, request, random) => {
      request.tag = random() < 0.5 ? "repeats" : "honest";
      return request.tag === "repeats" ? withTraceId(ctx, id) : ctx;
    };
    const results = (await simulate(changed(repeat), OVERLOAD)).sent(2000);
    expect(results.tagged("repeats").answered).toBeLessThan(results.tagged("honest").answered + 5);
  },
);

describe("callers with no deadline", () => {
  const endless = (share) => (ctx, request, random) => {
    if (random() >= share) return ctx;
    Object.assign(request, { tag: "endless", timeoutMs: Infinity });
    return withoutCancel(ctx);
  };

  test("are served beside others, and do not starve", async () => {
    const results = await simulate(changed(endless(0.1)), OVERLOAD);
    const waits = results.tagged("endless").all.map(({ sentAt, endedAt }) => endedAt - sentAt);
    expect([results.tagged("endless").answered, Math.max(...waits) < 3000]).toEqual([100, true]);
    expect(results.ofCapacity(100, 3000, 10_000)).toBeGreaterThanOrEqual(95);
  });

  test("alone are shed like any others", async () => {
    const results = await simulate(changed(endless(1)), OVERLOAD);
    expect([results.ofCapacity(100, 0, 10_000) > 95, results.medianMs(0, 10_000) < 200]).toEqual([
      true,
      true,
    ]);
    const capped = await simulate(
      changed(endless(1), { maxConcurrency: 4, maxQueue: 50 }),
      OVERLOAD,
    );
    expect([capped.count("late"), capped.count("open")]).toEqual([0, 0]);
    expect(capped.ofCapacity(100, 1000, 10_000)).toBeGreaterThanOrEqual(99);
  });
});

describe("it refuses no work that it could do", () => {
  const dependency = (msAt) => (parts) =>
    parts.service((ctx) => sleep(ctx, msAt(parts.loop.now, parts)));

  test("when an unlimited dependency slows from 20 to 170 ms", async () => {
    const results = await simulate(
      dependency((now) => (now < 3000 ? 20 : 170)),
      [[10_000, 500]],
    );
    expect(results.answered).toBe(100);
  });

  test("when a dependency of half of the calls stops answering", async () => {
    const hangs = (now, { random }) => (now > 3000 && random() < 0.5 ? 60_000 : 20);
    expect((await simulate(dependency(hangs), [[10_000, 200]])).count("refused")).toBe(0);
  });

  test.each([1, 2, 3, 4, 5, 6, 7, 8])(
    "when a slow dependency makes a tenth of the calls miss: seed %i",
    async (seed) => {
      const slow = (now, { around }) => (now < 3000 ? 20 : around(180, 0.5));
      const results = await simulate(dependency(slow), [[30_000, 200]], { seed });
      expect(results.count("refused")).toBe(0);
    },
  );

  test("within a second or two of an outage's end", async () => {
    const outage = (now) => (now > 2000 && now < 6000 ? 60_000 : 20);
    expect((await simulate(dependency(outage), [[10_000, 200]])).sent(7500).answered).toBe(100);
  });

  describe.each([
    [100, 0.4],
    [170, 0],
    [170, 0.15],
    [230, 0],
  ])("after a passing fault, where calls take %d of their 300 ms and vary by %d", (ms, sigma) => {
    const FROM = 5000;
    /** Each gives the time of a call that starts `sinceMs` into a fault, and usually takes `ms`. */
    const FAULTS = {
      "a pause of the process": (ms, _, faultMs, loop) => loop.burn(faultMs) ?? ms,
      "a stall of a dependency": (ms, sinceMs, faultMs) => Math.max(ms, faultMs - sinceMs),
      "an outage of a dependency": () => 60_000,
      "a swell in latency": (ms, sinceMs, faultMs) => ms + (450 * sinceMs) / faultMs,
    };

    test.each(Object.entries(FAULTS))("that was %s", async (_, during) => {
      for (const [seed, faultMs] of [200, 400, 1500].entries()) {
        const msAt = (now, { around, loop }) =>
          now > FROM && now < FROM + faultMs
            ? during(around(ms, sigma), now - FROM, faultMs, loop)
            : around(ms, sigma);
        const results = await simulate(dependency(msAt), [[11_000, 200]], { seed: seed + 1 });
        expect(results.sent(FROM + faultMs + 2500).count("refused")).toBe(0);
      }
    });
  });

  test("after each of several outages in a row", async () => {
    const outages = (now) => (now > 5000 && now % 4000 > 3000 ? 60_000 : 170);
    const { all } = await simulate(dependency(outages), [[23_000, 200]]);
    const refused = all.filter(({ outcome }) => outcome === "refused");
    expect(refused.filter(({ sentAt }) => sentAt % 4000 > 1500 && sentAt % 4000 < 3000)).toEqual(
      [],
    );
  });

  test.each([200, 400, 1500])("in a pause of the process of %d ms", async (pauseMs) => {
    const build = (parts) => {
      parts.loop.arrive(5000, () => parts.loop.burn(pauseMs));
      return dependency(() => 170)(parts);
    };
    expect((await simulate(build, [[9000, 200]])).count("refused")).toBe(0);
  });

  test("in a pause of the process, where some callers leave early", async () => {
    const build = (parts) => {
      parts.loop.arrive(5000, () => parts.loop.burn(400));
      const call = dependency(() => 170)(parts);
      return (ctx) => call(ctx, { cancelAfterMs: parts.random() < 0.2 ? 20 : undefined });
    };
    for (const seed of [1, 2, 3, 4, 5, 6]) {
      expect((await simulate(build, [[7000, 200]], { seed })).count("refused")).toBe(0);
    }
  });

  test("when other work holds the CPU for 20 ms at a time", async () => {
    const build = ({ service, loop }) => {
      const job = () => loop.now < 3000 && (loop.burn(20) ?? setImmediate(job));
      loop.arrive(0, job);
      return service(async () => loop.burn(0.2));
    };
    expect((await simulate(build, [[3000, 1000]])).answered).toBe(100);
  });

  /** Makes `first` calls, waits for them, and then makes a burst. Each is [count, ms, timeoutMs]. */
  async function burstAfter(first, [count, ms, timeoutMs], options) {
    let codes;
    const build = ({ service, random }) => {
      const next = [];
      const call = service(async (ctx) => {
        const ms = next.shift();
        await (ms === "NotFound"
          ? Promise.reject(new ConnectError("", Code.NotFound))
          : sleep(ctx, ms));
      }, options);
      const send = (root, count, ms, timeoutMs, method) =>
        Array.from({ length: count }, () => {
          next.push(ms);
          const id = `${Math.floor(random() * 1e9) + 1}`.padStart(32, "0");
          return call(withTimeout(withTraceId(withoutCancel(root), id), timeoutMs), {
            method,
          }).then(
            () => "OK",
            (error) => Code[error.code],
          );
        });
      return async (root) => {
        if (codes) return;
        codes = [];
        await Promise.all(first.flatMap((calls) => send(root, ...calls)));
        codes = await Promise.all(send(root, count, ms, timeoutMs, first[0][3]));
      };
    };
    await simulate(build, [[100, 100]]);
    return [codes.length, ...new Set(codes)];
  }

  describe.each([undefined, { maxConcurrency: 8 }])("with the options %j", (options) => {
    test("in a burst after some calls have timed out", async () => {
      const first = [
        [15, 10, 1000],
        [3, 60_000, 1000],
      ];
      expect(await burstAfter(first, [30, 10, 1000], options)).toEqual([30, "OK"]);
    });

    test("in a burst of quick failures after slow successes", async () => {
      const burst = [40, "NotFound", 200];
      expect(await burstAfter([[3, 900, 5000]], burst, options)).toEqual([40, "NotFound"]);
    });

    test("in a short stream after long ones were cut off", async () => {
      const all = { ...options, applies: () => true };
      const first = [[3, 60_000, 900, "serverStream"]];
      expect(await burstAfter(first, [1, 10, 100], all)).toEqual([1, "OK"]);
    });
  });
});

test("under a limit, it follows a dependency that slows from 40 to 170 ms and has room", async () => {
  const build = ({ pool, service, loop }) => {
    const use = pool((now) => (now < 3000 ? 4 : 1000));
    return service((ctx) => use(loop.now < 3000 ? 40 : 170, ctx));
  };
  expect((await simulate(build, [[15_000, 300]])).sent(10_000).answered).toBe(100);
});

test("handlers that never return do not use up the limit", async () => {
  const build = ({ pool, service, random }) => {
    const use = pool(() => 4);
    return service((ctx) => (random() < 0.02 ? forever() : use(40, ctx)));
  };
  const results = await simulate(build, [
    [30_000, 300],
    [3000, 50],
  ]);
  expect(results.ofCapacity(100, 20_000, 30_000)).toBeGreaterThanOrEqual(90);
  expect(results.sent(31_000).count("refused")).toBe(0);
});
