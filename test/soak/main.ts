// Usage: npm run test:soak [-- calls [seed]]. The long stream has ten messages for each call, up to a million.
import assert from "node:assert/strict";
import { startWorker } from "../../bench/support/worker.js";
import { mixedCalls } from "./mixed-calls.js";

const [calls = 100_000, seed = 1] = process.argv.slice(2).map(Number);
assert.ok(calls >= 1000 && Number.isInteger(seed), "give at least 1,000 calls and a whole seed");

// A call that never settles must fail the run, not hang it.
const watchdog = AbortSignal.timeout(300_000 + calls * 20);
watchdog.onabort = () => assert.fail("the soak test did not finish in time");

await mixedCalls(calls, seed);

const messages = Math.min(calls * 10, 1_000_000);
const [alone, library] = await Promise.all(
  [false, true].map(async (library) => {
    const worker = await startWorker(new URL("long-stream.ts", import.meta.url), { library });
    return worker.ask(messages).finally(worker.kill);
  }),
);
console.log(
  `over ${messages} messages the heap grew by ${library.growth} bytes; with Connect alone, by ${alone.growth}`,
);
assert.ok(library.count >= messages, "the stream was cut short");
assert.ok(library.growth - alone.growth < 2 ** 20, "the heap grows with the stream");
console.log("the soak test passed");
