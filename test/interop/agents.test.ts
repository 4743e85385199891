// Each case runs beside the control of the agent alone.
import { describe, expect, test } from "vitest";
import { blockOf } from "../support/doc-blocks.js";
import { SPAN_ID, TRACE_ID, TRACEPARENT } from "../support/observe.js";
import { DATADOG, ELASTIC, SENTRY, services } from "./agents/rig.js";

const WIRES = ["connect/1.1", "connect-fetch/1.1", "grpc/2"];
const PRIORITY = "connectrpc-context-priority";
const datadog = blockOf("docs/agents.md", "datadog.ts");
const sentry = blockOf("docs/agents.md", "sentry.ts");
const without = (setUp, word) => setUp.replace(new RegExp(`^.*${word}.*$`, "m"), "");
const rate = (share) => ({ SENTRY_TRACES_SAMPLE_RATE: `${share}` });
const shape = ({ traces, orphans, spans, printed }) => [
  traces.length,
  orphans,
  spans.length,
  printed,
];
const rpcSpans = ({ spans }) => spans.filter(({ name }) => /(^| )probe\.v1/.test(name));

const DD_CALLER = { traceparent: TRACEPARENT };
const SENTRY_CALLER = {
  "sentry-trace": `${TRACE_ID}-${SPAN_ID}-1`,
  baggage: `sentry-trace_id=${TRACE_ID},sentry-release=r1,sentry-sample_rand=0.5`,
};

describe.each([
  ["dd-trace", DATADOG, without(datadog, "TracerProvider"), DD_CALLER],
  ["dd-trace with its provider", DATADOG, datadog, DD_CALLER],
  ["Sentry", SENTRY, without(sentry, "enableOpenTelemetrySetup"), SENTRY_CALLER],
  ["Sentry with OpenTelemetry", SENTRY, sentry, SENTRY_CALLER],
])("%s", (_, agent, setUp, caller) => {
  const [alone, defaults, telemetry] = ["alone", "defaults", "telemetry"].map((mode) =>
    services(agent, setUp, mode, rate(1)),
  );
  const hasApi = setUp === datadog || setUp === sentry;

  describe.each(WIRES)("on %s", (wire) => {
    test.each([{}, caller])(
      "the interceptors leave its traces as they are (%#)",
      async (headers) => {
        const control = await alone(wire, { headers, into: "connect/1.1" });
        // Sentry does not instrument HTTP/2 clients.
        expect(control.traces).toHaveLength(agent === SENTRY && wire === "grpc/2" ? 2 : 1);
        for (const ours of hasApi ? [defaults] : [defaults, telemetry]) {
          expect(shape(await ours(wire, { headers, into: "connect/1.1" }))).toEqual(shape(control));
        }
      },
    );

    if (hasApi) {
      test("telemetry gives each request one trace, whose ID is in the logs", async () => {
        const [first, second] = [await telemetry(wire), await telemetry(wire)];
        const continued = await telemetry(wire, { headers: caller });
        for (const result of [first, second, continued]) {
          const { a, b, traces, orphans, printed } = result;
          expect([[...a.traceIds, ...b.traceIds], traces.length, printed]).toEqual([
            Array(4).fill(traces[0]),
            1,
            [],
          ]);
          expect([rpcSpans(result).length, orphans]).toEqual([
            3,
            result === continued ? [SPAN_ID] : [],
          ]);
        }
        expect([first.traces[0] === second.traces[0], continued.traces]).toEqual([
          false,
          [TRACE_ID],
        ]);
      });
    }

    describe.each([
      ["no options", defaults],
      ["telemetry", telemetry],
    ])("with %s", (_, ours) => {
      test("the context's baggage and priority reach the callee, for that call alone", async () => {
        const { a, b } = await ours(wire, { tagged: true, headers: { baggage: "theirs=1" } });
        expect([b.priority, b.baggage]).toMatchObject(["sheddable", { ours: "é", theirs: "1" }]);
        const { priority, baggage } = a.after;
        expect([priority, baggage.ours, baggage.theirs]).toEqual(["normal", undefined, "1"]);
      });

      test("an untrusted caller's do not", async () => {
        const headers = { baggage: `${PRIORITY}=critical,theirs=1` };
        const { a, b } = await ours(wire, { untrusted: true, headers });
        expect([a.priority, b.priority, b.baggage.theirs]).toEqual(["normal", "normal", undefined]);
      });

      test("sendIds: false sends no baggage of the caller's", async () => {
        const plan = { headers: { baggage: "theirs=1" }, client: { sendIds: false } };
        expect((await ours(wire, plan)).b.baggage.theirs).toBeUndefined();
      });

      if (agent === DATADOG) {
        test("an item that the handler gives the agent still travels", async () => {
          const plan = {
            untrusted: true,
            tagged: true,
            agentItem: "set",
            headers: { baggage: "a=1" },
          };
          const { baggage } = (await ours(wire, plan)).b;
          expect(baggage).toEqual({ set: "1", ours: "é", [PRIORITY]: "sheddable" });
        });
      }
    });

    test("traceHeaders: false sends the trace headers of the agent alone", async () => {
      const plan = { into: "connect/1.1", client: { traceHeaders: false }, tagged: true };
      const [control, { b }] = [await alone(wire, plan), await defaults(wire, plan)];
      const names = Object.keys(control.b.headers).concat("x-request-id");
      expect([Object.keys(b.headers).sort(), b.baggage.ours]).toEqual([names.sort(), undefined]);
    });

    if (setUp === sentry) {
      test("Sentry's sampling context crosses a call under telemetry", async () => {
        const { b, traces } = await telemetry(wire);
        expect(b.baggage["sentry-trace_id"]).toBe(traces[0]);
        expect((await telemetry(wire, { headers: caller })).b.baggage["sentry-release"]).toBe("r1");
      });
    }
  });
});

describe.each([
  ["Sentry", without(sentry, "enableOpenTelemetrySetup")],
  ["Sentry with OpenTelemetry", sentry],
])("%s", (_, setUp) => {
  describe.each(["defaults", "telemetry"])("with %s", (mode) => {
    const [never, always] = [0, 1].map((share) => services(SENTRY, setUp, mode, rate(share)));

    test.each(WIRES)("on %s, traceparent has its trace and its decision", async (wire) => {
      const plan = { into: "connect/1.1" };
      const sampled = await always(wire, plan);
      const [, traceId, spanId, flags] = sampled.b.headers.traceparent.split("-");
      expect([traceId, flags]).toEqual([sampled.spans.find(({ id }) => id === spanId).trace, "01"]);

      const { b, spans } = await never(wire, plan);
      const agents = b.headers["sentry-trace"]?.slice(0, 32) ?? ".{32}";
      expect([b.headers.traceparent, spans]).toEqual([
        expect.stringMatching(`^00-${agents}-.{16}-00$`),
        [],
      ]);
    });
  });
});

describe("Elastic", () => {
  const setUp = blockOf("docs/agents.md", "elastic.cjs");
  const [alone, defaults, telemetry] = ["alone", "defaults", "telemetry"].map((mode) =>
    services(ELASTIC, setUp, mode),
  );
  const off = services(ELASTIC, setUp, "defaults", { ELASTIC_APM_ACTIVE: "false" });

  test.each(WIRES)(
    "on %s there is one trace, and with telemetry its ID is in the logs",
    async (wire) => {
      const control = await alone(wire);
      expect([control.traces.length, shape(await defaults(wire))]).toEqual([1, shape(control)]);
      const { a, b, traces } = await telemetry(wire);
      expect([[...a.traceIds, ...b.traceIds], traces.length]).toEqual([
        Array(4).fill(traces[0]),
        1,
      ]);
    },
  );

  test.each(WIRES)(
    "on %s, with the agent turned off, the library's own trace travels",
    async (wire) => {
      const { a, b } = await off(wire);
      expect(b.headers.traceparent).toContain(a.traceIds[0]);
    },
  );
});
