import { execFileSync } from "node:child_process";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** Packs the package once, for all the test files. */
export function setup({ provide }) {
  const scratch = mkdtempSync(join(tmpdir(), "connectrpc-context-package-"));
  execFileSync("npm", ["pack", "--pack-destination", scratch], { stdio: "pipe" });
  provide("tarball", join(scratch, readdirSync(scratch)[0]));
  return () => rmSync(scratch, { recursive: true });
}
