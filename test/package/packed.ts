import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { inject, vi } from "vitest";
import { writeInto } from "../support/doc-blocks.js";

vi.setConfig({ testTimeout: 600_000, hookTimeout: 600_000 });

const { devDependencies } = JSON.parse(readFileSync("package.json", "utf8"));
export const pinned = (...names) =>
  names.map((name) => `${name}@${devDependencies[name]}`).join(" ");

export function sh(command, cwd = ".", env = {}) {
  try {
    return execFileSync("sh", ["-ec", command], {
      cwd,
      encoding: "utf8",
      stdio: "pipe",
      env: { ...process.env, ...env },
    });
  } catch ({ stdout, stderr }) {
    throw new Error(`${command}\n${stdout}${stderr}`);
  }
}

export const tarball = inject("tarball");

/** A folder that is removed with the tarball. */
export const folder = () => mkdtempSync(join(dirname(tarball), "project-"));

/** A new project with the package, its peers, `tools` and `files`. */
export function project(tools, files = {}) {
  const cwd = folder();
  for (const [name, text] of Object.entries({ "package.json": "{}", ...files }))
    writeInto(cwd, name, text);
  const peers = pinned("@connectrpc/connect", "@bufbuild/protobuf");
  sh(`npm install --no-audit --prefer-offline ${tarball} ${peers} ${tools}`, cwd);
  return cwd;
}
