// One of the three services. The middle one is on grpc-js.
import { getEventListeners } from "node:events";
import { background, describe, withCancel } from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { serveCommands, workerConfig } from "../../bench/support/worker.js";
import { createHandler, lasting, open } from "./handler.js";
import { faults, leftovers } from "./watch.js";

const GRACE_MS = 200;

const config = workerConfig();
const { dial, serve } = await import(
  config.index === 1 ? "./grpc-js-stack.js" : "./connect-stack.js"
);
const root = withCancel(background());
const common = { telemetry: openTelemetry(), onCallEnd: () => open.calls-- };
const next = config.baseUrl && dial(config.baseUrl, common);
const respond = createHandler(config, next?.forward);

async function start(port) {
  const base = withCancel(root);
  return { base, ...(await serve(respond, port, { ...common, base, explainDeadlines: true })) };
}

let server = await start(config.port ?? 0);

const COMMANDS = {
  cut: () => server.cut(),
  faults: () => faults,
  /** In the same process, so that what a shutdown leaves behind adds up. */
  async restart() {
    await server.shutDown(GRACE_MS);
    server.base.cancel();
    server = await start(Number(new URL(server.url).port));
  },
  async report() {
    // A connection keeps the context of the call that opened it.
    await next?.disconnect();
    const report = await leftovers();
    Object.assign(report.left, open, {
      children: describe(root).split("\n").length - 2,
      listeners: getEventListeners(lasting, "abort").length,
    });
    return report;
  },
};

serveCommands(server.url, (command) => COMMANDS[command]());
