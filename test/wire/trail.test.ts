import { StringValueSchema } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import { background, callOptions, getDeadlineTrail, withTimeout } from "connectrpc-context";
import { createGrpcServerInterceptor } from "connectrpc-context/grpc-js";
import { expect, test } from "vitest";
import { call, everyKind, failure, KINDS, stuck } from "../support/calls.js";
import { manualClock } from "../support/clock.js";
import { everyGrpcKind, metadataOf, serveGrpc } from "../support/grpc-js.js";
import { dial, hop } from "../support/servers.js";

const server = { explainDeadlines: true };
const details = [{ desc: StringValueSchema, value: { value: "kept" } }];
const timedOut = () => Promise.reject(new ConnectError("slow", Code.DeadlineExceeded, {}, details));

test.each(KINDS)("%s: the trail names each hop, outermost first, with its times", async (kind) => {
  const client = { reserveMs: 200 };
  const [{ work, entered }, clock] = [stuck(), manualClock()];
  const last = await hop(everyKind(work), { server, client });
  const first = await hop(
    everyKind(() => clock.advance(100).then(() => last.client.put({}))),
    { wire: "connect/2", server, client },
  );
  const error = failure(call(first.client, kind, callOptions(withTimeout(background(), 5000))));
  await entered;
  await clock.advance(4500);
  const method = expect.stringMatching(new RegExp(`^probe.v1.ProbeService/${kind}$`, "i"));
  expect(getDeadlineTrail(await error)).toEqual([
    { method, timeoutMs: 4800, durationMs: 4600 },
    { method: "probe.v1.ProbeService/Put", timeoutMs: 4500, durationMs: 4500 },
  ]);
});

test.each([
  [{}, [{ value: "kept" }]],
  [{ ...server, trust: false }, []],
])(
  "a hop with %o removes the trail, and leaves of the other details %j",
  async (options, details) => {
    const last = await hop(everyKind(timedOut), { server });
    const first = await hop(
      everyKind(() => last.client.put({})),
      { server: options },
    );
    const error = await failure(first.client.unary({}));
    expect([getDeadlineTrail(error), error.details.length]).toEqual([[], details.length]);
    expect(error.findDetails(StringValueSchema)).toMatchObject(details);
  },
);

test.each([
  [server, 2],
  [{}, 0],
  [{ ...server, trust: false }, 0],
])(
  "a grpc-js handler's own status, with a callee's details and %o, names %i hops",
  async (options, hops) => {
    const last = await hop(everyKind(timedOut), { server });
    const name = "grpc-status-details-bin";
    const bytes = Buffer.from((await failure(last.plain.put({}))).metadata.get(name), "base64");
    const status = {
      code: Code.DeadlineExceeded,
      metadata: metadataOf({ [name]: bytes }),
    };
    const handlers = everyGrpcKind(() => Promise.reject(status));
    const { url } = await serveGrpc(handlers, [createGrpcServerInterceptor(options)]);
    const error = await failure(dial(url).unary({}));
    expect(getDeadlineTrail(error)).toHaveLength(hops);
    expect(error.findDetails(StringValueSchema).map(({ value }) => value)).toEqual(["kept"]);
  },
);

test("a long trail keeps its first hop and its last 15", async () => {
  const { client } = await hop(
    everyKind((_, depth) =>
      depth === "0" ? timedOut() : client[depth === "1" ? "get" : "put"]({ text: `${depth - 1}` }),
    ),
    { server },
  );
  const trail = getDeadlineTrail(await failure(client.unary({ text: "30" })));
  expect(trail.map(({ method }) => method.split("/")[1])).toEqual([
    "Unary",
    ...Array(14).fill("Put"),
    "Get",
  ]);
  expect(trail[0].timeoutMs).toBeUndefined();
});

test("other errors have no trail", async () => {
  const { client } = await hop(
    everyKind(() => Promise.reject(new Error("crash"))),
    { server },
  );
  expect(
    [await failure(client.unary({})), new Error(), undefined].flatMap(getDeadlineTrail),
  ).toEqual([]);
});
