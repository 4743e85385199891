import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { resolve } from "node:path";
import type { Worker } from "../support/worker.js";

const PROGRAM = resolve("node_modules/.cache/failsafe-peer");

/** Builds and starts the Go server of `peer/`, with a pool of `slots` that take `ms` each. */
export async function startPeer(slots: number, ms: number): Promise<Omit<Worker, "ask">> {
  execFileSync("go", ["build", "-o", PROGRAM, "."], { cwd: new URL("peer", import.meta.url) });
  const child = spawn(PROGRAM, [`${slots}`, `${ms}`], { stdio: ["pipe", "pipe", "inherit"] });
  const [port] = await once(child.stdout, "data");
  const kill = (): Promise<unknown> => once(child.stdin.end() && child, "exit");
  return { url: `http://127.0.0.1:${Number(`${port}`)}`, kill };
}
