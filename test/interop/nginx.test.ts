import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Code, ConnectError } from "@connectrpc/connect";
import {
  background,
  callOptions,
  createClientInterceptor,
  current,
  withCancel,
  withTimeout,
} from "connectrpc-context";
import { onTestFinished } from "vitest";
import { call, everyKind } from "../support/calls.js";
import { until } from "../support/clock.js";
import { freePort } from "../support/free-port.js";
import { kindOf, testPeer } from "../support/peer-suite.js";
import { dial, serve } from "../support/servers.js";

/** Starts nginx with `grpc_pass` to `url`, and gives its own URL. */
async function behindNginx(url) {
  const folder = mkdtempSync(join(tmpdir(), "connectrpc-context-nginx-"));
  const port = await freePort();
  const temps = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (name) => `${name}_temp_path ${name};`,
  );
  const server = `listen 127.0.0.1:${port} http2; location / { grpc_pass grpc://${new URL(url).host}; }`;
  const config = `daemon off; master_process off; pid pid; events {} http { access_log off; ${temps.join(" ")} server { ${server} } }`;
  writeFileSync(join(folder, "nginx.conf"), config);
  const env = { PATH: `${process.env.PATH}:/usr/sbin` };
  const nginx = spawn("nginx", ["-p", folder, "-c", "nginx.conf", "-e", "stderr"], {
    env,
    stdio: "inherit",
  });
  const exited = once(nginx, "exit");
  onTestFinished(async () => {
    nginx.kill();
    await exited;
    rmSync(folder, { recursive: true });
  });
  // nginx writes the file once it listens.
  await until(() => existsSync(join(folder, "pid")));
  return `http://127.0.0.1:${port}`;
}

// All three hops use this library, and nginx stands between each two.
testPeer({
  async serve(report) {
    async function work({ requestHeader }, text) {
      report({ leftMs: current().remainingMs(), headers: Object.fromEntries(requestHeader) });
      if (text === "fail") throw new ConnectError("gone", Code.NotFound);
      if (text === "hang") report(await current().done.then(() => "ended"));
      return text;
    }
    return { url: await behindNginx(await serve(everyKind(work))) };
  },

  caller: () => ({
    call({ url, timeoutMs, ...order }) {
      const cancelled = withCancel(background());
      const result = behindNginx(url).then((proxy) =>
        send(proxy, withTimeout(cancelled, timeoutMs), order),
      );
      return { cancel: cancelled.cancel, result };
    },
  }),
});

function send(url, ctx, { method, text, headers }) {
  let header;
  const onHeader = (received) => {
    header = received;
  };
  const client = dial(url, [createClientInterceptor()]);
  return call(client, kindOf(method), callOptions(ctx, { headers, onHeader }), text).then(
    (message) => ({ code: 0, message, requestIds: [header.get("x-request-id")] }),
    (error) => ({
      code: error.code,
      message: error.rawMessage,
      requestIds: [error.metadata.get("x-request-id")],
    }),
  );
}
