// Usage: npm run bench [-- part ...]
import { printMachine } from "../support/report.js";
import { bundle } from "./bundle.js";
import { builds, calls, interceptors, messages, spans, warm } from "./per-call.js";
import { quiet, scale } from "./scale.js";
import { tree } from "./tree.js";

const PARTS: Record<string, () => Promise<void>> = {
  tree,
  bundle,
  interceptors,
  calls,
  warm,
  spans,
  messages,
  builds,
  scale,
  quiet,
};

printMachine();
for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS)) {
  const part = PARTS[name];
  if (!part)
    throw new Error(`no part is named ${name}; there are ${Object.keys(PARTS).join(", ")}`);
  await part();
}
