// The manual's queries, on a real Prometheus that scrapes a service under load.
import { spawn } from "node:child_process";
import { writeFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { Code, ConnectError } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { PrometheusExporter } from "@opentelemetry/exporter-prometheus";
import { MeterProvider } from "@opentelemetry/sdk-metrics";
import * as library from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { expect, onTestFinished, test } from "vitest";
import { ProbeService } from "../../gen/probe/v1/probe_pb.js";
import { call, codeOf, everyKind } from "../support/calls.js";
import { blocksOf } from "../support/doc-blocks.js";
import { freePort } from "../support/free-port.js";
import { scratchFolder } from "../support/scratch.js";
import { dial, listen } from "../support/servers.js";

const folder = scratchFolder();

/** Returns a function that makes one of each kind of call that the queries are about. */
async function serving(telemetry) {
  const WORK = {
    quick: () => "",
    deaf: () => setTimeout(300, ""),
    slow: () => library.sleep(library.current(), 100),
    down: () => Promise.reject(new ConnectError("", Code.Unavailable)),
  };
  const applies = ({ name }) => name === "ServerStream";
  const adapter = connectNodeAdapter({
    routes: (router) =>
      router.service(
        ProbeService,
        everyKind((_, text) => WORK[text]()),
      ),
    interceptors: [
      library.createServerInterceptor({
        telemetry,
        enforce: ({ method }) => method.name !== "Bidi",
      }),
      library.createAdmissionInterceptor({ maxConcurrency: 1, maxQueue: 1, applies }),
    ],
  });
  const url = await listen(
    http2.createServer((req, res) => {
      req.stream.on("error", () => {});
      if (req.headers["x-refuse"]) req.stream.close(http2.constants.NGHTTP2_REFUSED_STREAM);
      else adapter(req, res);
    }),
  );
  const clientWith = (...before) =>
    dial(url, [...before, library.createClientInterceptor({ telemetry })]);
  const client = clientWith();
  const throttled = clientWith(library.createRetryInterceptor());
  const retrying = clientWith(
    library.createRetryInterceptor({ initialBackoffMs: 1, throttle: false }),
  );
  const hedging = clientWith(library.createHedgingInterceptor({ delayMs: 10, throttle: false }));
  const [timed, hasty] = [60_000, 100].map((timeoutMs) => ({ timeoutMs }));
  const sheddable = library.callOptions(
    library.withPriority(library.background(), "sheddable"),
    timed,
  );
  return () =>
    [
      call(client, "unary", hasty, "deaf"),
      call(client, "bidi", hasty, "deaf"),
      call(client, "clientStream", {}, "quick"),
      ...[1, 2, 3].map(() => call(client, "serverStream", sheddable, "slow")),
      ...[retrying, throttled].map((one) => call(one, "put", timed, "down")),
      call(hedging, "get", timed, "slow"),
      call(client, "unary", { headers: { "x-refuse": "1" } }),
    ].map(codeOf);
}

async function startPrometheus(target) {
  const jobs = [{ job_name: "service", static_configs: [{ targets: [target] }] }];
  const config = join(folder, "prometheus.yml");
  writeFileSync(
    config,
    JSON.stringify({ global: { scrape_interval: "250ms" }, scrape_configs: jobs }),
  );
  const address = `127.0.0.1:${await freePort()}`;
  const args = [
    `--config.file=${config}`,
    `--storage.tsdb.path=${join(folder, "data")}`,
    `--web.listen-address=${address}`,
  ];
  const child = spawn("prometheus", args, { stdio: "ignore" });
  onTestFinished(() => void child.kill("SIGKILL"));
  /** The labels of each series whose value is above 0. */
  return async (query) => {
    const response = await fetch(
      `http://${address}/api/v1/query?${new URLSearchParams({ query })}`,
    );
    return (await response.json()).data.result
      .filter(({ value }) => value[1] > 0)
      .map(({ metric }) => Object.values(metric).join(" ").replace("probe.v1.ProbeService/", ""));
  };
}

test("each query of the manual finds what was done", async () => {
  const exporter = new PrometheusExporter({ preventServerStart: true });
  const round = await serving(
    openTelemetry({ meterProvider: new MeterProvider({ readers: [exporter] }) }),
  );
  const scraped = await listen(
    http.createServer((req, res) => exporter.getMetricsRequestHandler(req, res)),
  );
  const ask = await startPrometheus(new URL(scraped).host);
  const queries = blocksOf("docs/metrics.md").map(({ code }) => code);
  const answers = () => Promise.all(round()).then(() => Promise.all(queries.map(ask)));
  const some = (...series) => expect.arrayContaining(series);
  await expect
    .poll(answers)
    .toEqual([
      some("true deadline Unary", "false deadline Bidi", "true canceled Get"),
      ["ClientStream"],
      some("Unary"),
      ["sheddable ServerStream"],
      ["ServerStream"],
      ["ServerStream"],
      ["Put"],
      ["Get"],
      ["Unary"],
      ["Put"],
    ]);
});
