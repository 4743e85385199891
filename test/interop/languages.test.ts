import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { SpanKind } from "@opentelemetry/api";
import {
  background,
  callOptions,
  createClientInterceptor,
  current,
  getBaggage,
  getPriority,
  getTraceId,
  withBaggage,
  withPriority,
  withTimeout,
} from "connectrpc-context";
import { openTelemetry } from "connectrpc-context/otel";
import { beforeAll, describe, expect, test } from "vitest";
import { call, everyKind } from "../support/calls.js";
import { registerSdk } from "../support/otel.js";
import { testPeer } from "../support/peer-suite.js";
import { installPython, scratchFolder } from "../support/scratch.js";
import { dial, hop, serve } from "../support/servers.js";
import { testPeerProcess } from "./process-suite.js";
import { program, start } from "./programs.js";

const folder = scratchFolder();

/** Runs `commands` in the folder of a peer, before the tests. */
function build(peer, ...commands) {
  beforeAll(() => {
    for (const [command, ...args] of commands) {
      execFileSync(command, args, { cwd: `test/interop/peers/${peer}`, stdio: "pipe" });
    }
  }, 600_000);
}

function testProgram(command, wire) {
  testPeer(program(...command), wire);
  testPeerProcess(program(...command), wire);
}

describe("Python's grpcio", () => {
  const peer = "test/interop/peers/python";
  beforeAll(() => installPython(folder, "-r", `${peer}/requirements.txt`), 600_000);
  testProgram([join(folder, "python/bin/python"), `${peer}/peer.py`]);
});

describe("Java's grpc", () => {
  const classes = join(folder, "java");
  const copy = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies";
  build(
    "java",
    ["mvn", "-q", "-B", copy, `-DoutputDirectory=${classes}`],
    ["javac", "-cp", `${classes}/*`, "-d", classes, "Peer.java"],
  );
  testProgram(["java", "-XX:TieredStopAtLevel=1", "-cp", `${classes}:${classes}/*`, "Peer"]);
});

describe("Go's", () => {
  const binary = join(folder, "go-peer");
  build("go", ["go", "build", "-o", binary, "."]);

  describe("grpc", () => testProgram([binary, "grpc"]));

  describe.each(["grpc", "connect"])("connect with otelconnect, speaking %s", (protocol) => {
    const command = [binary, `connect/${protocol}`];
    const wire = `${protocol}/2`;
    testProgram(command, wire);

    test.each(["unary", "serverStream"])(
      "%s: one trace, its baggage and its priority go through TypeScript, Go and TypeScript",
      async (kind) => {
        const { spans } = registerSdk();
        const options = { telemetry: openTelemetry() };
        const seen = () =>
          JSON.stringify([
            getTraceId(),
            getBaggage().get("tenant"),
            getPriority(),
            Math.ceil(current().remainingMs() / 60_000),
          ]);
        const last = await serve(everyKind(seen), { server: options });
        const ofGo = [];
        const { first: url } = await start([...command, "relay", last], (span) => ofGo.push(span));
        const go = dial(url, [createClientInterceptor(options)], wire);
        const { client } = await hop(
          everyKind(() => call(go, kind)),
          { server: options, client: options },
        );

        const marked = withPriority(withBaggage(background(), "tenant", "é, a+b=c;"), "sheddable");
        using ctx = withTimeout(marked, 60_000);
        const [traceId, ...rest] = JSON.parse(await call(client, kind, callOptions(ctx)));
        expect(rest).toEqual(["é, a+b=c;", "sheddable", 1]);

        await expect.poll(() => [spans.length, ofGo.length]).toEqual([4, 2]);
        const all = [
          ...ofGo.map((span) => ({ ...span, name: `Go ${span.kind}` })),
          ...spans.map((span) => ({
            ...span.spanContext(),
            parentId: span.parentSpanContext?.spanId,
            name: SpanKind[span.kind].toLowerCase(),
          })),
        ];
        const below = (id) => {
          const span = all.find((one) => one.parentId === id && one.traceId === traceId);
          return span ? [span.name, ...below(span.spanId)] : [];
        };
        expect(below(undefined).join(", ")).toBe(
          "client, server, client, Go server, Go client, server",
        );
      },
    );
  });
});
