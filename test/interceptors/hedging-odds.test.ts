// With the default delay, hedging stops where it does not win, and only there.
import { createClientInterceptor, createHedgingInterceptor } from "connectrpc-context";
import { describe, expect, test } from "vitest";
import { seededRandom } from "../../bench/support/random.js";
import { call, codeOf, everyKind } from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { hop } from "../support/servers.js";

const delay = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Makes a call every 5 ms, with its number as its text. Gives the time of each that was answered. */
async function offer(count, work, isHedged) {
  const clock = manualClock();
  const { clientWith } = await hop(
    everyKind((_, text) => work(Number(text))),
    { wire: "memory" },
  );
  const client = clientWith(
    ...(isHedged ? [createHedgingInterceptor()] : []),
    createClientInterceptor(),
  );
  const times = [];
  for (let number = 0; number < count; number++) {
    const start = performance.now();
    void codeOf(call(client, "get", { timeoutMs: 600 }, `${number}`)).then((code) => {
      if (code === "OK") times[number] = performance.now() - start;
    });
    await clock.advance(5);
  }
  await clock.advance(10_000);
  return times;
}

describe.each([1, 2, 3])("with the seed %i", (seed) => {
  test.each([0, 0.5])(
    "misses that vary by %d cost a database under a fifth more, and are answered",
    async (spread) => {
      const [random, free] = [seededRandom(seed), [0, 0, 0, 0]];
      let statements = 0;
      function work(number) {
        if (number % 16 !== 15) return delay(2 + 2 * random());
        statements++;
        const slot = free.indexOf(Math.min(...free));
        free[slot] =
          Math.max(free[slot], performance.now()) + 220 * (1 + spread * (random() - 0.5));
        return delay(free[slot] - performance.now());
      }
      const times = await offer(800, work, true);
      expect([times.filter((ms) => ms > 100).length, statements < 60]).toEqual([50, true]);
    },
  );

  test.each([0.01, 0.04])("a share of %d that stalls by chance is cut", async (share) => {
    const slowOf = async (isHedged) => {
      const random = seededRandom(seed);
      const times = await offer(
        1000,
        () => delay(random() < share ? 500 : 10 + 20 * random() ** 3),
        isHedged,
      );
      return times.slice(50).filter((ms) => ms > 200).length;
    };
    expect(await slowOf(true)).toBeLessThanOrEqual((await slowOf(false)) / 4);
  });

  test("hedging comes back when the slowness has become chance", async () => {
    const [random, seen] = [seededRandom(seed), new Set()];
    function work(number) {
      const isSlow = number % 20 === 19 && (number < 500 || !seen.has(number));
      seen.add(number);
      return delay(isSlow ? 400 : 10 + 5 * random());
    }
    const times = await offer(1500, work, true);
    expect(Math.max(...times.slice(1050))).toBeLessThan(100);
  });
});
