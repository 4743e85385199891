// OpenTelemetry as `npm install` gives it today, and the oldest API that the peer range allows.
import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import http from "node:http";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { buildSync } from "esbuild";
import { beforeAll, describe, expect, test } from "vitest";
import { blockOf } from "../support/doc-blocks.js";
import { TRACE_ID, TRACEPARENT } from "../support/observe.js";
import { listen } from "../support/servers.js";
import { pinned, project } from "./packed.js";

const { peerDependencies } = JSON.parse(readFileSync("package.json", "utf8"));
const OLDEST_API = peerDependencies["@opentelemetry/api"].slice(1);

/** Runs `args` on the project's own Node. */
const node = (cwd, args, env) =>
  promisify(execFile)(join(cwd, "node_modules/node/bin/node"), args, { cwd, env });

function build(cwd, format, contents) {
  const outfile = join(cwd, format === "esm" ? "app.mjs" : "app.cjs");
  const stdin = { contents, loader: "ts", resolveDir: "." };
  buildSync({
    stdin,
    outfile,
    format,
    bundle: true,
    packages: "external",
    platform: "node",
    tsconfigRaw: {},
  });
  return outfile;
}

const ONE_CALL = `
  import { createClient, createRouterTransport } from "@connectrpc/connect";
  import { ProbeService } from "${resolve("gen/probe/v1/probe_pb.ts")}";
  const transport = createRouterTransport((router) => router.service(ProbeService, { unary: () => ({}) }), {
    router: { interceptors: [forServer] },
    transport: { interceptors: [forClients] },
  });
  const client = createClient(ProbeService, transport);`;

describe.each([
  ["the newest SDK", "@opentelemetry/api @opentelemetry/sdk-node"],
  ["the oldest API", `@opentelemetry/api@${OLDEST_API} @opentelemetry/sdk-node@0.48`],
])("with %s", (name, packages) => {
  let cwd;
  beforeAll(() => {
    const grpc = name.includes("newest")
      ? `@opentelemetry/instrumentation-grpc ${pinned("@grpc/grpc-js")}`
      : "";
    cwd = project(`node@24 ${packages} ${grpc}`, {
      "otel-app.cjs": readFileSync("test/package/otel-app.cjs"),
    });
  });

  test.each(["esm", "cjs"])(
    "the manual's snippet exports a call's two spans, as %s",
    async (format) => {
      const bodies = [];
      const collector = http.createServer(async (req, res) => {
        const body = Buffer.concat(await req.toArray());
        if (req.url === "/v1/traces") bodies.push(body.toString("latin1"));
        res.end();
      });
      const env = {
        OTEL_EXPORTER_OTLP_ENDPOINT: await listen(collector),
        OTEL_NODE_RESOURCE_DETECTORS: "none",
      };
      const program = `${blockOf("docs/tracing.md", "telemetry.ts")}${ONE_CALL} client.unary({}).then(() => sdk.shutdown());`;
      const { stderr } = await node(cwd, [build(cwd, format, program)], env);
      // Each span has the method as its name and as an attribute.
      expect([stderr, bodies.join().match(/ProbeService\/Unary/g)?.length]).toEqual(["", 4]);
    },
  );

  if (name.includes("newest")) {
    test("a grpc-js server under its instrumentation has one trace, and trust holds", async () => {
      const env = {
        OTEL_METRICS_EXPORTER: "none",
        OTEL_LOGS_EXPORTER: "none",
        OTEL_NODE_RESOURCE_DETECTORS: "none",
      };
      const results = JSON.parse((await node(cwd, ["otel-app.cjs", TRACEPARENT], env)).stdout);
      const { fresh, trusted, stranger, strangerWithoutTelemetry, thirdParty } = results;
      for (const one of [fresh, trusted, stranger])
        expect(one).toMatchObject({ spans: 2, traces: [one.ours], active: one.ours });
      expect(trusted).toMatchObject({ ours: TRACE_ID, baggage: "off" });
      for (const one of [stranger, strangerWithoutTelemetry])
        expect([one.active === TRACE_ID, one.baggage]).toEqual([false, null]);
      expect(thirdParty).toEqual([true, false]);
    });
  }
});

test("beside dd-trace's older API, one warning names a remedy, which works", async () => {
  const agent = await listen(http.createServer((req, res) => req.resume() && res.end("{}")));
  const env = {
    DD_TRACE_AGENT_URL: agent,
    DD_INSTRUMENTATION_TELEMETRY_ENABLED: "false",
    DD_REMOTE_CONFIGURATION_ENABLED: "false",
    DD_CRASHTRACKING_ENABLED: "false",
    DD_TRACE_STARTUP_LOGS: "false",
  };
  const program = `${blockOf("docs/agents.md", "datadog.ts")}
    import { createClientInterceptor, createServerInterceptor, getTraceId } from "connectrpc-context";
    import { openTelemetry } from "connectrpc-context/otel";
    const agree = (next) => (req) => console.log(getTraceId() === tracer.scope().active()?.context().toTraceId(true)) ?? next(req);
    const telemetry = openTelemetry();
    const ours = createServerInterceptor({ telemetry });
    const [forServer, forClients] = [(next) => ours(agree(next)), createClientInterceptor({ telemetry })];
    ${ONE_CALL} client.unary({}).then(() => client.unary({}));`;
  const runWith = (api) => {
    const cwd = project(`node@24 ${pinned("dd-trace")} ${api}`);
    return node(cwd, [build(cwd, "esm", program)], env);
  };
  const { stderr } = await runWith("@opentelemetry/api");
  const remedies = [...stderr.matchAll(/npm install (\S+)/g)].map(([, api]) => api);
  expect(remedies).toEqual([expect.stringMatching(/^@opentelemetry\/api@1\.9/)]);
  expect(await runWith(remedies[0])).toEqual({ stdout: "true\ntrue\n", stderr: "" });
});
