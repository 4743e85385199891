// Counts what a process of the soak test must not leave behind.
import { setImmediate } from "node:timers/promises";
import { Code } from "@connectrpc/connect";
import { NodeTracerProvider } from "@opentelemetry/sdk-trace-node";

export const faults = [];

process.on("unhandledRejection", (error) => faults.push(`unhandled rejection: ${error?.stack}`));
process.on("warning", ({ message }) => {
  // Handlers here ignore their cuts on purpose, which the library warns of once for each method.
  if (!message.includes("its request had been cut")) faults.push(`warning: ${message}`);
});

// Node lists only the timers that keep it alive, which those of a context do not.
const timers = new Set();
const { setTimeout: set, clearTimeout: clear } = globalThis;
globalThis.setTimeout = (fn, ms, ...args) => {
  const timer = set(() => timers.delete(timer) && fn(...args), ms);
  timers.add(timer);
  return timer;
};
globalThis.clearTimeout = (timer) => timers.delete(timer) && clear(timer);

const openSpans = new Set();
const counter = {
  onStart(span) {
    openSpans.add(span);
    const end = span.end.bind(span);
    span.end = () => (openSpans.delete(span) ? end() : faults.push("a span ended twice"));
  },
  onEnd() {},
};
new NodeTracerProvider({ spanProcessors: [counter] }).register();

/** Only a caller whose own context was cancelled may hear Canceled. */
export function checkCanceled(who, error, ctx) {
  if (error?.code !== Code.Canceled || ctx.err?.code === Code.Canceled) return;
  faults.push(`${who} heard "${error.message}", and nobody cancelled`);
}

let contexts = 0;
const registry = new FinalizationRegistry(() => contexts--);

export function watchContext(ctx) {
  contexts++;
  registry.register(ctx);
}

export async function heapUsed() {
  for (let turn = 0; turn < 3; turn++) {
    gc();
    await setImmediate();
  }
  return process.memoryUsage().heapUsed;
}

export async function leftovers() {
  const heap = await heapUsed();
  return { heap, faults, left: { contexts, timers: timers.size, spans: openSpans.size } };
}
