// Usage: npm run test:conformance [-- server|client]
// Runs Connect's conformance suite with the interceptor and without, and fails if it costs a case.
import { execFileSync, spawnSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { printTable } from "../../bench/support/report.js";

const [SUITE, VERSION] = ["connectrpc.com/conformance", "v1.0.7"];

const folder = mkdtempSync(join(tmpdir(), "conformance-"));
process.on("exit", () => rmSync(folder, { recursive: true }));
const go = (...args) =>
  execFileSync("go", args, { cwd: folder, env: { ...process.env, GOBIN: folder } });
go("install", `${SUITE}/cmd/connectconformance@${VERSION}`);
const { Dir: sources } = JSON.parse(go("mod", "download", "-json", `${SUITE}@${VERSION}`));
const schemaFile = join(folder, "schema.binpb");
execFileSync("buf", ["build", sources, "-o", schemaFile]);

/** A Node server stops reading an upload that it has refused, and then the suite's client hangs. */
const SKIPPED = { server: ["--skip", "Server Message Size/**"], client: [] };

function runSuite(mode, variant) {
  const flags = ["--mode", mode, "--conf", "test/conformance/config.yaml", "--max-servers", "1"];
  const program = ["node", "--import", "tsx", `test/conformance/${mode}.ts`, schemaFile, variant];
  const { stdout, stderr } = spawnSync(
    join(folder, "connectconformance"),
    [...flags, ...SKIPPED[mode], "--", ...program],
    { encoding: "utf8", maxBuffer: 2 ** 28, timeout: 30 * 60_000 },
  );
  const [, total, passed, failed] =
    /^Total cases: (\d+)\n(\d+) passed, (\d+) failed/m.exec(stdout) ?? [];
  const reports = stdout.matchAll(/^FAILED: (.*?):\s(.*?)(?=^FAILED|^Total cases)/gms);
  const failures = new Map(Array.from(reports, ([, name, why]) => [name, why.trim()]));
  // The total leaves out the cases that a hang kept from running.
  const isCutShort = stdout.includes("could not be run");
  if (
    isCutShort ||
    !(passed > 0) ||
    failures.size !== Number(failed) ||
    total - passed !== failures.size
  ) {
    throw new Error(`the suite did not run to its end:\n${stdout.slice(-2000)}\n${stderr}`);
  }
  return { total, passed, failures };
}

const rows = [];
for (const mode of process.argv.length > 2 ? process.argv.slice(2) : ["server", "client"]) {
  const [alone, ours] = ["alone", "interceptor"].map((variant) => runSuite(mode, variant));
  for (const name of new Set([...alone.failures.keys(), ...ours.failures.keys()])) {
    const why = ours.failures.get(name);
    const isOurs = !alone.failures.has(name);
    if (isOurs) process.exitCode = 1;
    if (isOurs) console.log(`Fails only with the interceptor: ${name}\n\t${why}`);
    else console.log(`Fails ${why ? "either way" : "only without it"}: ${name}`);
  }
  rows.push([`The ${mode}`, alone.total, alone.passed, ours.passed]);
}
const head = ["Under test", "Cases", "Passed by Connect alone", "Passed with the interceptor"];
printTable(`The conformance suite ${VERSION} on Node ${process.versions.node}`, head, rows);
