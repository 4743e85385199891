import { execFileSync } from "node:child_process";
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll } from "vitest";

/** A folder that any user can read, for the tests of one file. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), "connectrpc-context-"));
  chmodSync(folder, 0o755);
  afterAll(() => rmSync(folder, { recursive: true }));
  return folder;
}

/** Installs tools that are too heavy to be dependencies of the project. */
export function install(folder, ...packages) {
  writeFileSync(join(folder, "package.json"), '{ "type": "module" }');
  execFileSync("npm", ["install", "--ignore-scripts", ...packages], { cwd: folder, stdio: "pipe" });
}

/** Makes a virtual environment, `python` in `folder`, and gives pip `args` to install. */
export function installPython(folder, ...args) {
  const run = (command, ...rest) => execFileSync(command, rest, { stdio: "pipe" });
  run(process.env.PYTHON ?? "python3", "-m", "venv", join(folder, "python"));
  run(join(folder, "python/bin/python"), "-m", "pip", "install", ...args);
}
