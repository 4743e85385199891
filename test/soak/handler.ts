// What every hop does, on either stack. A call's text is its plan: who it is, and what goes wrong where.
import { setMaxListeners } from "node:events";
import { Code, ConnectError } from "@connectrpc/connect";
import {
  background,
  current,
  getBaggage,
  getRequestId,
  getTraceId,
  run,
  sleep,
  withSignal,
} from "connectrpc-context";
import { runCounter } from "./runs.js";
import { checkCanceled, faults, watchContext } from "./watch.js";

export const open = { calls: 0, handlers: 0 };

export const { signal: lasting } = new AbortController();
setMaxListeners(Infinity, lasting);

function checkIds({ id }) {
  const seen = [getRequestId(), getTraceId(), getBaggage().get("id")];
  if (seen.some((one) => one !== id)) faults.push(`call ${id} saw ${seen}`);
}

function* produce({ id, messages, padding }) {
  for (let i = 0; i < messages; i++) yield { text: id.padEnd(padding) };
}

/** `forward(kind, text)` gives the messages of the next hop. The last hop has none. */
export function createHandler({ index, runsFile }, forward) {
  const countRun = runCounter(runsFile, index);

  return async function* respond(kind, text) {
    const plan = JSON.parse(text);
    const fault = plan.at === index && plan.fault;
    const ctx = current();
    const isFirst = countRun(plan.id) === 1;
    watchContext(ctx);
    open.handlers++;
    try {
      checkIds(plan);
      // Left for the end of the call to clean up.
      await run(withSignal(ctx, lasting), () => {
        return fault === "slow" && isFirst && sleep(current(), plan.ms);
      });
      if (fault === "deaf" || fault === "late") await sleep(background(), plan.ms);
      if (fault === "late" || fault === "crash") throw new Error(fault);
      if (fault === "refuse") throw new ConnectError(fault, Code.NotFound);
      if (fault === "flaky" && isFirst) throw new ConnectError(fault, Code.Unavailable);
      for await (const message of forward ? forward(kind, text) : produce(plan)) {
        yield message;
        checkIds(plan);
      }
    } catch (error) {
      checkCanceled(`hop ${index} in ${text}`, error, ctx);
      throw error;
    } finally {
      checkIds(plan);
      open.handlers--;
    }
  };
}
