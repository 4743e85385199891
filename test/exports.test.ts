import { readFileSync } from "node:fs";
import ts from "typescript";
import { expect, test } from "vitest";

// Whatever is listed here has to be kept for good.
const ENTRIES = {
  index: {
    values: `abortable afterFunc all background callOptions contextFetch contextHandler contextOf continueWith corsHeaders
      createAdmissionInterceptor createBackgroundTasks createClientInterceptor
      createHedgingInterceptor getPriority withPriority createRetryInterceptor createServerInterceptor current describe extractHeaders getBaggage
      getDeadlineTrail getLogger getRequestId getSpanId getTraceId injectHeaders logFields run shield sleep
      todo withBaggage withCancel withDeadline withLogger withRequestId withSignal withTimeout
      withTraceId withValue withoutCancel`,
    types: `AdmissionInterceptorOptions BackgroundTasks BackgroundTasksOptions CallRecord
      CancelContext ClientInterceptorOptions Context ContextFetchOptions ContextHandlerOptions DeadlineHop
      ExtractHeadersOptions HedgingInterceptorOptions InjectHeadersOptions LogFields Logger Priority
      RetryInterceptorOptions ServerInterceptorOptions Telemetry
      AllOptions AnyLogger BackgroundTaskOptions DeadlineOptions ThrottleOptions TimeoutOption`,
  },
  "grpc-js": {
    values: "createGrpcClientInterceptor createGrpcServerInterceptor",
    types: "GrpcClientInterceptorOptions GrpcServerInterceptorOptions",
  },
  keys: {
    values: `kCreatedBy kDb kIsRootUser kRowLock kStack kTag kTransaction kUserCache kUserId
      kUserToken`,
    types: "",
  },
  node: {
    values: "contextMiddleware createShutdown recordArrival",
    types: "ContextMiddlewareOptions ShutdownOptions",
  },
  otel: { values: "openTelemetry", types: "OpenTelemetryOptions" },
  pg: { values: "contextPool createDatabase", types: "Database QueryResult Transaction" },
};

const words = (text) => text.match(/\w+/g)?.sort() ?? [];

test.each(Object.entries(ENTRIES))(
  "the entry %s exports what it must, all of it documented",
  async (entry, { values, types }) => {
    const module = await import(
      entry === "index" ? "connectrpc-context" : `connectrpc-context/${entry}`
    );
    expect(Object.keys(module).sort()).toEqual(words(values));

    const { statements } = ts.createSourceFile(
      "entry.d.ts",
      readFileSync(`dist/${entry}.d.ts`, "utf8"),
      ts.ScriptTarget.Latest,
    );
    const declared = statements.flatMap(({ exportClause, declarationList }) =>
      (exportClause?.elements ?? declarationList?.declarations ?? []).map(({ name }) => name.text),
    );
    expect(declared.sort()).toEqual(words(`${values} ${types}`));

    // As code, and a function with its arguments: "all" and "run" are words too.
    const manual = readFileSync("docs/api.md", "utf8");
    const after = (name) => (typeof module[name] === "function" ? "(<\\w+>)?\\(" : "`");
    expect(declared.filter((name) => !manual.match(`\`${name}${after(name)}`))).toEqual([]);
  },
);

test("the package has those entries and no others", () => {
  const { exports } = JSON.parse(readFileSync("package.json", "utf8"));
  expect(Object.keys(exports)).toEqual([
    ".",
    "./grpc-js",
    "./keys",
    "./node",
    "./otel",
    "./pg",
    "./package.json",
  ]);
});
