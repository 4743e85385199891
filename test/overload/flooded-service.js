// Usage: node flooded-service.js timeoutMs. It floods a service whose handlers hang, and prints how
// many calls were waiting at the first refusal, and how many were refused.
import { setImmediate } from "node:timers/promises";
import { Code } from "@connectrpc/connect";
import {
  background,
  callOptions,
  createAdmissionInterceptor,
  withTimeout,
} from "connectrpc-context";

const CALLS = 20_000;
const method = { methodKind: "unary", parent: { typeName: "flood.Service" } };
const serve = createAdmissionInterceptor({ maxConcurrency: 4 })(() => new Promise(() => {}));
const counts = { waiting: 0, refused: 0 };

for (let sent = 0; sent < CALLS; sent++) {
  const ctx = withTimeout(background(), Number(process.argv[2]));
  // 16 kB for each, so that all of them would be over three times the heap.
  const message = new Array(2000).fill(0.5);
  serve({ ...callOptions(ctx), method, message }).catch(({ code }) => {
    if (code === Code.ResourceExhausted && counts.refused++ === 0) counts.waiting = sent;
  });
  await setImmediate();
}
console.log(JSON.stringify(counts));
process.exit();
