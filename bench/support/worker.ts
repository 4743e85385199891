// Both ends of a worker process that is driven by messages.
import { fork } from "node:child_process";
import { once } from "node:events";
import type { AddressInfo, Server } from "node:net";

export interface Worker {
  url: string;
  /** Sends a command and resolves with the worker's answer. One at a time. */
  ask<T>(command: unknown): Promise<T>;
  kill(): Promise<unknown>;
}

export async function startWorker(file: URL, config: unknown): Promise<Worker> {
  const execArgv = ["--import", "tsx", "--expose-gc"];
  const child = fork(file, [JSON.stringify(config)], { execArgv });
  const exited = once(child, "exit");
  const answer = async <T>(): Promise<T> => {
    const died = exited.then(([code]) => Promise.reject(new Error(`a worker exited with ${code}`)));
    return (await Promise.race([once(child, "message"), died]))[0];
  };
  return {
    url: await answer<string>(),
    ask(command) {
      child.send({ command });
      return answer();
    },
    kill() {
      child.kill("SIGKILL");
      return exited;
    },
  };
}

export function workerConfig<T>(): T {
  return JSON.parse(process.argv[2] ?? "{}");
}

/** Reports the worker as ready, and answers commands until the parent goes. */
export function serveCommands<C>(url: string, handle: (command: C) => unknown): void {
  process.on("message", async ({ command }: { command: C }) =>
    process.send?.((await handle(command)) ?? null),
  );
  process.on("disconnect", () => process.exit());
  process.send?.(url);
}

export async function listenOnLoopback(server: Server, port = 0): Promise<string> {
  await once(server.listen(port, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** The CPU time of this process so far, in all its threads. */
export function cpuMicros(): number {
  const { user, system } = process.cpuUsage();
  return user + system;
}
