import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import http from "node:http";
import { createInterface } from "node:readline";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { listen } from "./support/servers.js";

const MAIN = ["--import", "tsx", "examples/shop/main.ts"];

test("the example shows its scenarios, exports its spans and exits 0", async () => {
  const services = new Set();
  const receiver = http.createServer(async (req, res) => {
    const { resourceSpans } = JSON.parse(Buffer.concat(await req.toArray()));
    for (const { resource } of resourceSpans)
      services.add(resource.attributes[0].value.stringValue);
    res.end("{}");
  });
  const env = {
    ...process.env,
    SHOP_SLOWDOWN: "6",
    OTEL_EXPORTER_OTLP_ENDPOINT: await listen(receiver),
  };
  const { stdout, stderr } = await promisify(execFile)(process.execPath, MAIN, { env });
  const [, success, deadline, cancel, fallback, replaced, sigterm] =
    stdout.split(/^(?:\d\.|SIGTERM) /m);
  const hops = (text) => [
    ...text.matchAll(/^ {2}(\w+) \w+ +(\S+): \w+ +\d+ ms +(\w+ +\w+) +\w+ +(\w+)$/gm),
  ];
  const statuses = (text) =>
    hops(text)
      .map((hop) => hop[4])
      .join(" ");

  expect(
    hops(success)
      .slice(0, 3)
      .map((hop) => `${hop[1]} ${hop[2]} ${hop[4]}`),
  ).toEqual([
    "gateway connect-timeout-ms ok",
    "orders grpc-timeout ok",
    "inventory grpc-timeout ok",
  ]);
  expect(new Set(hops(success).map((hop) => hop[3])).size).toBe(1);
  expect(statuses(deadline)).toBe("deadline_exceeded deadline_exceeded deadline_exceeded");
  expect(deadline.match(/[█░]+/g)).toHaveLength(6);
  expect(deadline).toMatch(
    /Checkout +received.*\n.*PlaceOrder +received.*\n.*Reserve +received \d+ ms +spent \d+ ms/,
  );
  expect(statuses(cancel)).toBe("canceled canceled canceled");
  expect(fallback).toMatch(/a gift card.*orders → Suggest +░+ +\d+ ms +deadline_exceeded/s);
  expect(replaced).toMatch(
    /calls: 0 failed, 0 ran twice\n.*served [1-9]\d*, and the new one [1-9]/,
  );
  expect(replaced).toMatch(
    /connected [2-9] times, and saw (\d+) of \1 reservations, 0 out of place/,
  );
  const [, stopMs, graceMs] = /stopped after (\d+) ms of its grace period of (\d+)/.exec(replaced);
  expect(Number(stopMs)).toBeLessThan(Number(graceMs));
  expect(sigterm).toMatch(/the call finished.*\[unavailable\].*have stopped/s);
  expect([stderr, [...services].sort()]).toEqual([
    "",
    ["caller", "gateway", "inventory", "orders"],
  ]);
}, 180_000);

test("with --serve it prints a request that works, and stops on SIGTERM", async () => {
  const child = spawn(process.execPath, [...MAIN, "--serve"], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  onTestFinished(() => void child.kill());
  const curl = await new Promise((resolve) =>
    createInterface(child.stdout).on("line", (line) => line.startsWith("curl") && resolve(line)),
  );
  const headers = [...curl.matchAll(/-H '(.+?): (.+?)'/g)].map((match) => match.slice(1));
  const [, body, url] = /-d '(.+)' (\S+)$/.exec(curl);
  expect(await (await fetch(url, { method: "POST", headers, body })).json()).toMatchObject({
    shelf: "A7",
  });
  child.kill("SIGTERM");
  expect(await once(child, "exit")).toEqual([0, null]);
  await expect(fetch(url)).rejects.toThrow("fetch failed");
}, 180_000);
