import { setTimeout } from "node:timers/promises";
import { onTestFinished, vi } from "vitest";

/**
 * Stops the clocks and the timers of Connect, grpc-js and the library until the test is over, while
 * sockets go on. A test waits for an event and then moves the time, so it needs no luck.
 */
export function manualClock() {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance", "Date"] });
  onTestFinished(() => void vi.useRealTimers());
  return {
    advance: (ms) => vi.advanceTimersByTimeAsync(ms),
    /** Lets time pass with no timer firing, as it does while code blocks. */
    block(ms) {
      const spy = vi.spyOn(performance, "now").mockReturnValue(performance.now() + ms);
      onTestFinished(() => spy.mockRestore());
    },
  };
}

/** Calls `send` on a manual clock, and lets five seconds pass once `event` has happened. */
export async function expiring(send, event) {
  const clock = manualClock();
  const result = send();
  result.catch(() => {});
  await event;
  await clock.advance(5000);
  return await result;
}

/** Waits in real time, for as long as a test may take. `expect.poll` would move a fake clock. */
export async function until(condition) {
  for (let tries = 0; !(await condition()); tries++) {
    if (tries === 10_000) throw new Error(`never true: ${condition}`);
    await setTimeout(2);
  }
}
