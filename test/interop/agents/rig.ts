// Two services in processes of their own, whose agents send their spans to a mock on loopback.
import { execFileSync, fork } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, symlinkSync } from "node:fs";
import http from "node:http";
import { join, resolve } from "node:path";
import { gunzipSync } from "node:zlib";
import { decode } from "@msgpack/msgpack";
import { buildSync } from "esbuild";
import { afterAll, beforeAll } from "vitest";
import { listenOnLoopback } from "../../../bench/support/worker.js";
import { scratchFolder } from "../../support/scratch.js";
import { dial } from "../../support/servers.js";

// Inside the checkout, where the agents and the package can be imported by name.
const BUILT = resolve(mkdtempSync(".docs-agents-"));
const tools = scratchFolder();
// dd-trace 6 needs Node 22.
const execPath = join(tools, "node_modules/node/bin/node");
const EXTENSIONS = { cjs: "cjs", esm: "mjs" };

function build(format, name, source) {
  const outfile = join(BUILT, `${name}.${EXTENSIONS[format]}`);
  buildSync({
    bundle: true,
    packages: "external",
    platform: "node",
    tsconfigRaw: {},
    format,
    outfile,
    ...source,
  });
  return outfile;
}

beforeAll(() => {
  const more = ["elastic-apm-node@4.18.0", "sentry-9@npm:@sentry/node@9"];
  execFileSync("npm", ["install", "--prefix", tools, "node@24", ...more], { stdio: "pipe" });
  mkdirSync(join(BUILT, "node_modules"));
  for (const name of ["elastic-apm-node", "sentry-9"])
    symlinkSync(join(tools, "node_modules", name), join(BUILT, "node_modules", name));
  for (const format of ["cjs", "esm"])
    build(format, "service", { entryPoints: ["test/interop/agents/service.ts"] });
  return () => rmSync(BUILT, { recursive: true });
});

const hex = (id) => BigInt(id).toString(16).padStart(16, "0");

const linesOf = (body) => (`${body}`.match(/.+/g) ?? []).map((line) => JSON.parse(line));

function datadogSpans({ url }, body) {
  if (!url.endsWith("/traces")) return [];
  return decode(body, { useBigInt64: true }).flatMap((chunk) => {
    const high = chunk.find(({ meta }) => meta["_dd.p.tid"])?.meta["_dd.p.tid"];
    return chunk.map((span) => ({
      trace: `${high ?? hex(0)}${hex(span.trace_id)}`,
      id: hex(span.span_id),
      parent: Number(span.parent_id) ? hex(span.parent_id) : undefined,
      name: `${span.name} ${span.resource}`,
    }));
  });
}

function sentrySpans({ headers }, body) {
  return linesOf(headers["content-encoding"] ? gunzipSync(body) : body)
    .flatMap(({ items = [], spans, contexts }) => (spans ? [contexts.trace, ...spans] : items))
    .filter((span) => span.span_id)
    .map((span) => ({
      trace: span.trace_id,
      id: span.span_id,
      parent: span.parent_span_id,
      name: span.name ?? span.description,
    }));
}

function elasticSpans({ method }, body) {
  if (method !== "POST") return [];
  return linesOf(gunzipSync(body))
    .flatMap(({ span, transaction }) => span ?? transaction ?? [])
    .map(({ trace_id, id, parent_id, name }) => ({ trace: trace_id, id, parent: parent_id, name }));
}

export const ELASTIC = {
  spansIn: elasticSpans,
  flush: "() => apm.flush()",
  env: (url) => ({
    ELASTIC_APM_SERVER_URL: url,
    ELASTIC_APM_API_KEY: "none",
    ELASTIC_APM_SERVICE_NAME: "probe",
    ELASTIC_APM_CLOUD_PROVIDER: "none",
    ELASTIC_APM_CENTRAL_CONFIG: "false",
    ELASTIC_APM_METRICS_INTERVAL: "0s",
    ELASTIC_APM_LOG_LEVEL: "off",
  }),
};

export const DATADOG = {
  spansIn: datadogSpans,
  flush: "() => new Promise((done) => _ddtrace._tracer._exporter.flush(done))",
  env: (url) => ({
    DD_TRACE_AGENT_URL: url,
    DD_INSTRUMENTATION_TELEMETRY_ENABLED: "false",
    DD_REMOTE_CONFIGURATION_ENABLED: "false",
    DD_CRASHTRACKING_ENABLED: "false",
    DD_TRACE_STARTUP_LOGS: "false",
    DD_TRACE_DISABLED_PLUGINS: "net,dns",
  }),
};

export const SENTRY = {
  spansIn: sentrySpans,
  flush: "() => Sentry.flush()",
  env: (url) => ({ SENTRY_DSN: url.replace("//", "//key@").concat("/1") }),
};

let setUps = 0;

/**
 * Starts services A and B under `setUp`, for the tests of one block. `flags` are Node's, with the name of
 * a file of the manual in the place of the set-up.
 */
export function services(
  agent,
  setUp,
  mode,
  env = {},
  format = "cjs",
  flags = "--import ./set-up.js",
) {
  const spans = [];
  const printed = [];
  const children = [];
  const urls = [];
  const mock = http.createServer(async (req, res) => {
    spans.push(...agent.spansIn(req, Buffer.concat(await req.toArray())));
    res.end("{}");
  });
  beforeAll(async () => {
    const contents = `${setUp}\nglobalThis.flushAgent = ${agent.flush};`;
    const stdin = { contents, resolveDir: "." };
    const file = build(flags.includes(".cjs") ? "cjs" : format, setUps++, { stdin });
    const execArgv = flags.split(" ").map((word) => (word.startsWith("./") ? file : word));
    const options = { env: { ...agent.env(await listenOnLoopback(mock)), ...env }, silent: true };
    for (const _ of "AB") {
      const args = [JSON.stringify({ mode })];
      const service = join(BUILT, `service.${EXTENSIONS[format]}`);
      const child = fork(service, args, { ...options, execPath, execArgv, cwd: BUILT });
      for (const out of [child.stdout, child.stderr])
        out.on("data", (text) => printed.push(`${text}`));
      children.push(child);
    }
    urls.push(...(await Promise.all(children.map(async (one) => (await once(one, "message"))[0]))));
  });
  afterAll(() => {
    for (const child of children) child.kill("SIGKILL");
    mock.close().closeAllConnections();
  });

  /** Calls A on `into`, which calls B on `wire`. Gives what each saw, and the spans of both. */
  return async (wire, { into = wire, headers, untrusted, ...plan } = {}) => {
    const [a, b] = urls;
    const [h1, h2] = untrusted ? [a.publicH1, a.publicH2] : [a.h1, a.h2];
    const text = JSON.stringify({ ...plan, wire, url: wire.endsWith("/2") ? b.h2 : b.h1 });
    const answer = await dial(into.endsWith("/2") ? h2 : h1, [], into).unary({ text }, { headers });
    await Promise.all(children.map((child) => child.send({}) && once(child, "message")));
    const seen = JSON.parse(answer.text);
    const ids = spans.map(({ id }) => id);
    return {
      a: seen,
      b: seen.next,
      traces: [...new Set(spans.map(({ trace }) => trace))],
      orphans: spans
        .filter(({ parent }) => parent && !ids.includes(parent))
        .map(({ parent }) => parent),
      spans: spans.splice(0),
      printed: printed.splice(0),
    };
  };
}
