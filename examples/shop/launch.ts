import { fork } from "node:child_process";
import { once } from "node:events";
import type { SpanData } from "./tracing.js";

export interface Service {
  url: string;
  takeSpans(): Promise<SpanData[]>;
  /** Sends SIGTERM, and resolves when the process has exited cleanly. */
  stop(): Promise<void>;
}

/** Starts a service in a process of its own. */
export async function launch(name: string, downstream?: Service): Promise<Service> {
  const child = fork(new URL(`${name}.ts`, import.meta.url), [name, downstream?.url ?? ""]);
  const exited = once(child, "exit");
  const message = async <T>(): Promise<T> => {
    const died = exited.then(() => Promise.reject(new Error(`${name} has exited`)));
    return (await Promise.race([once(child, "message"), died]))[0];
  };
  return {
    url: `http://127.0.0.1:${await message<number>()}`,
    takeSpans() {
      child.send("spans");
      return message();
    },
    async stop() {
      child.kill("SIGTERM");
      const [code, signal] = await exited;
      if (code !== 0) throw new Error(`${name} exited with ${code ?? signal}`);
    },
  };
}
