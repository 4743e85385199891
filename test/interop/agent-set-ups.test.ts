// The manual's snippets and commands word for word, and the same with the agent half or wholly off.
import { describe, expect, test } from "vitest";
import { blockOf, blocksOf } from "../support/doc-blocks.js";
import { SPAN_ID, TRACE_ID, TRACEPARENT } from "../support/observe.js";
import { DATADOG, ELASTIC, SENTRY, services } from "./agents/rig.js";

const PAGE = "docs/agents.md";
const WIRES = [
  "connect/1.1",
  "connect-fetch/1.1",
  "grpc-web/1.1",
  "grpc/2",
  "connect/2",
  "grpc-web/2",
];
const [datadog, sentry, elastic] = ["datadog.ts", "sentry.ts", "elastic.cjs"].map((name) =>
  blockOf(PAGE, name),
);
const [DATADOG_FLAGS, SENTRY_FLAGS, ELASTIC_FLAGS] = blocksOf(PAGE)
  .filter(({ language }) => language === "sh")
  .map(({ code }) => /^node (.*) server\.js$/m.exec(code)[1]);
const SAMPLED = { SENTRY_TRACES_SAMPLE_RATE: "1" };
const CALLER = { traceparent: TRACEPARENT, "sentry-trace": `${TRACE_ID}-${SPAN_ID}-1` };
const traceOf = ({ headers }) => /^00-(\w{32})-\w{16}-0[01]$/.exec(headers.traceparent)?.[1];

const WORKING = {
  Datadog: [DATADOG, datadog, {}, DATADOG_FLAGS],
  Sentry: [SENTRY, sentry, SAMPLED, SENTRY_FLAGS],
  Elastic: [ELASTIC, elastic, {}, ELASTIC_FLAGS],
};
const NOT_WORKING = {
  "Datadog with no loader": [DATADOG, datadog, {}],
  "Datadog with no plugins": [
    DATADOG,
    datadog.replace("init()", "init({ plugins: false })"),
    {},
    DATADOG_FLAGS,
  ],
  "Datadog switched off": [
    { ...DATADOG, flush: "() => {}" },
    datadog,
    { DD_TRACE_ENABLED: "false" },
    DATADOG_FLAGS,
  ],
  "Sentry with no DSN": [SENTRY, sentry, { ...SAMPLED, SENTRY_DSN: "" }, SENTRY_FLAGS],
  "Sentry with no DSN and no spans": [SENTRY, sentry, { SENTRY_DSN: "" }, SENTRY_FLAGS],
  "Sentry switched off": [
    SENTRY,
    sentry.replace("dsn:", "enabled: false, dsn:"),
    SAMPLED,
    SENTRY_FLAGS,
  ],
  "Sentry with no spans": [SENTRY, sentry, {}, SENTRY_FLAGS],
  "Sentry 9": [SENTRY, sentry.replace("@sentry/node", "sentry-9"), SAMPLED, SENTRY_FLAGS],
  "Elastic with no loader": [ELASTIC, elastic, {}, "--require ./elastic.cjs"],
  "Elastic switched off": [ELASTIC, elastic, { ELASTIC_APM_ACTIVE: "false" }, ELASTIC_FLAGS],
};

describe.each(Object.entries({ ...WORKING, ...NOT_WORKING }))(
  "%s",
  (name, [agent, setUp, env, flags]) => {
    describe.each(["esm", "cjs"])("as %s", (format) => {
      describe.each(["defaults", "telemetry"])("with %s", (mode) => {
        const ask = services(agent, setUp, mode, env, format, flags);

        test.each(WIRES)(
          "on %s, the callee gets the trace that arrived, or a new one",
          async (wire) => {
            const isOff = /no DSN|switched off/.test(name);
            const { b } = await ask(wire, {
              headers: isOff ? { traceparent: TRACEPARENT } : CALLER,
            });
            expect([traceOf(b), isOff ? b.headers.traceparent.slice(-2) : "01"]).toEqual([
              TRACE_ID,
              "01",
            ]);
            for (const plan of [{}, { isJob: true }])
              expect((await ask(wire, plan)).b.headers.traceparent).toMatch(
                /^00-\w{32}-\w{16}-0[01]$/,
              );
          },
        );

        if (name in WORKING) {
          test.each(WIRES)("on %s, it names a span that the agent has reported", async (wire) => {
            const { b, spans } = await ask(wire, { into: "connect/1.1" });
            const reported = spans.map(({ trace, id }) => `00-${trace}-${id}-01`);
            expect(reported).toContain(b.headers.traceparent);
          });
        }
      });
    });
  },
);

describe.each([
  [
    "Datadog",
    DATADOG,
    datadog,
    {},
    ({ headers }) => BigInt(headers["x-datadog-trace-id"]).toString(16).padStart(16, "0"),
  ],
  ...[0, 1].map((rate) => [
    `Sentry at a rate of ${rate}`,
    SENTRY,
    sentry,
    { SENTRY_TRACES_SAMPLE_RATE: `${rate}` },
    ({ headers }) => headers["sentry-trace"].slice(16, 32),
  ]),
])("%s", (_, agent, setUp, env, agentsTraceOf) => {
  const [alone, ours] = ["alone", "defaults"].map((mode) => services(agent, setUp, mode, env));

  describe.each(["connect/1.1", "connect-fetch/1.1"])("on %s", (wire) => {
    test("begins the trace of a job, and decides on it", async () => {
      const [control, { b }] = [
        await alone(wire, { isJob: true }),
        await ours(wire, { isJob: true }),
      ];
      expect([traceOf(b).slice(16), b.headers.traceparent.slice(-2)]).toEqual([
        agentsTraceOf(b),
        control.b.headers.traceparent.slice(-2),
      ]);
    });

    test("treats a traceparent that is set by hand as it does alone", async () => {
      const isKept = async (ask) =>
        (await ask(wire, { isJob: true, byHand: { traceparent: TRACEPARENT } })).b.headers
          .traceparent === TRACEPARENT;
      expect(await isKept(ours)).toBe(await isKept(alone));
    });
  });
});

describe("with sendIds: false", () => {
  const thirdParties = blockOf(PAGE, "datadog-third-parties.ts").replace(
    /\/third.*\//,
    "/127.0.0.1/",
  );
  const traceHeadersOf = ({ b }) =>
    Object.keys(b.headers).filter((name) => /trace|baggage|datadog/.test(name));
  const plan = { into: "connect/1.1", client: { sendIds: false } };

  describe.each([
    [
      "Sentry with the manual's remedy",
      SENTRY,
      sentry.replace("dsn:", 'tracePropagationTargets: ["ours.example"], dsn:'),
      "telemetry",
    ],
    ["Sentry 11", SENTRY, sentry, "telemetry"],
    ["Sentry 11 with no OpenTelemetry", SENTRY, sentry.replace(/.*enableOpen.*/, ""), "defaults"],
    ["Sentry 9", SENTRY, sentry.replace("@sentry/node", "sentry-9"), "defaults"],
    ["Datadog with the manual's remedy", DATADOG, thirdParties, "defaults"],
  ])("%s", (name, agent, setUp, mode) => {
    const ask = services(agent, setUp, mode, SAMPLED);

    test.each(WIRES)(
      "adds on %s only what the manual says, and the next call has the trace",
      async (wire) => {
        const isHeeded = !(name.startsWith("Sentry 11") && wire.includes("fetch"));
        expect(traceHeadersOf(await ask(wire, plan)).length === 0).toBe(isHeeded);
        expect(traceOf((await ask(wire, { into: "connect/1.1", headers: CALLER })).b)).toBe(
          TRACE_ID,
        );
      },
    );
  });

  describe("Elastic", () => {
    const ask = services(ELASTIC, elastic, "defaults");

    test.each(WIRES)("still adds its headers on %s, as the manual says", async (wire) => {
      expect(traceHeadersOf(await ask(wire, plan))).toEqual(
        expect.arrayContaining(["traceparent", "tracestate"]),
      );
    });
  });
});
