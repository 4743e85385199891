import { StringValueSchema } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import { background, callOptions, getDeadlineTrail, withTimeout } from "connectrpc-context";
import { expect, test } from "vitest";
import { call, everyKind, failure, forever, KINDS } from "../support/calls.js";
import { hop } from "../support/servers.js";

const server = { explainDeadlines: true };
const details = [{ desc: StringValueSchema, value: { value: "kept" } }];
const timedOut = () => Promise.reject(new ConnectError("slow", Code.DeadlineExceeded, {}, details));

test.each(KINDS)("%s: the trail names each hop, outermost first, with its times", async (kind) => {
  const client = { reserveMs: 200 };
  const last = await hop(everyKind(forever), { server, client });
  const first = await hop(
    everyKind(() => last.client.put({})),
    { wire: "connect/2", server, client },
  );
  const ctx = withTimeout(background(), 550);
  const [outer, inner, ...rest] = getDeadlineTrail(
    await failure(call(first.client, kind, callOptions(ctx))),
  );
  expect([outer.method.toLowerCase(), inner.method, rest]).toEqual([
    `probe.v1.probeservice/${kind.toLowerCase()}`,
    "probe.v1.ProbeService/Put",
    [],
  ]);
  expect(outer.timeoutMs).toBeLessThan(350);
  expect(inner.timeoutMs).toBeLessThan(outer.timeoutMs - 200);
  expect(inner.durationMs).toBeGreaterThan(inner.timeoutMs / 2);
  expect(outer.durationMs).toBeGreaterThan(inner.durationMs);
});

test.each([{}, { ...server, trust: false }])(
  "a hop with %o removes the trail and no other detail",
  async (options) => {
    const last = await hop(everyKind(timedOut), { server });
    const first = await hop(
      everyKind(() => last.client.put({})),
      { server: options },
    );
    const error = await failure(first.client.unary({}));
    expect([getDeadlineTrail(error), error.details.length]).toEqual([[], 1]);
    expect(error.findDetails(StringValueSchema)).toMatchObject([{ value: "kept" }]);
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
