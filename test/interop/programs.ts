// Peers that are programs in `peers/`. Each reports in lines of JSON, and exits when its input ends.
//
// `serve <port>` reports its URL. It reads "stop", which begins a graceful stop, and "release".
// `call` reports "ready". It reads "<number> <url> <method> <text> <timeout> <name=value>…", which
// begins a call, and "<number>", which cancels it. It reports each result with its number.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { onTestFinished } from "vitest";
import { deferred } from "../support/calls.js";

const env = { ...process.env, GRPC_VERBOSITY: "ERROR" };

/** Starts a program, and resolves at its first report. `onReport` gets the later ones. */
export async function start([command, ...args], onReport) {
  const child = spawn(command, args, { env, stdio: ["pipe", "pipe", "inherit"] });
  onTestFinished(() => void child.kill("SIGKILL"));
  const first = await new Promise((resolve, reject) => {
    const lines = createInterface(child.stdout).once("line", (line) => {
      resolve(JSON.parse(line));
      lines.on("line", (more) => onReport(JSON.parse(more)));
    });
    child
      .on("error", reject)
      .on("close", (code) => reject(new Error(`${command} exited with ${code}`)));
  });
  return {
    first,
    tell: (...words) => child.stdin.write(`${words.join(" ")}\n`),
    kill: () => child.kill("SIGKILL") && once(child, "exit"),
  };
}

/** A peer as `testPeer` and `testPeerProcess` take one. */
export function program(...command) {
  return {
    async serve(report, port = 0) {
      const { first, tell, kill } = await start([...command, "serve", `${port}`], report);
      return { url: first, kill, stop: () => tell("stop"), release: () => tell("release") };
    },
    async caller() {
      const results = [];
      const onResult = ({ number, ...result }) => results[number].resolve(result);
      const { tell, kill } = await start([...command, "call"], onResult);
      function call({ url, method, text, timeoutMs, headers }) {
        const number = results.push(deferred()) - 1;
        const pairs = Object.entries(headers).map((pair) => pair.join("="));
        tell(number, url, method, text, timeoutMs, ...pairs);
        return { cancel: () => tell(number), result: results[number] };
      }
      return { call, kill };
    },
  };
}
