// The header says that the server which answered has not run the handler, and nothing else has it.
import { Code, ConnectError } from "@connectrpc/connect";
import {
  corsHeaders,
  createAdmissionInterceptor,
  createServerInterceptor,
} from "connectrpc-context";
import { describe, expect, test } from "vitest";
import { call, everyKind, failure, stuck, WIRES } from "../support/calls.js";
import { importBlock } from "../support/doc-blocks.js";
import { hop } from "../support/servers.js";

const REFUSED = "connectrpc-context-refused";
const toldBy = ({ code, metadata }) => [Code[code], metadata.get(REFUSED)];

/** A server whose one slot is taken for good. */
async function full(wire, ...between) {
  const { entered, work } = stuck();
  const admission = createAdmissionInterceptor({
    maxConcurrency: 1,
    maxQueue: 0,
    applies: () => true,
  });
  const interceptors = [createServerInterceptor(), ...between, admission];
  const server = await hop(everyKind(work), { wire, interceptors });
  server.plain.unary({}).catch(() => {});
  await entered;
  return server;
}

describe.each(["unary", "serverStream"])("%s", (kind) => {
  test.each(WIRES)("a refusal has the header on %s", async (wire) => {
    const { plain } = await full(wire);
    expect(toldBy(await failure(call(plain, kind)))).toEqual(["ResourceExhausted", "overload"]);
  });

  const HANDLERS = {
    "lets a callee's refusal pass": (error) => error,
    "copies a refusal's metadata": ({ metadata, code }) => new ConnectError("", code, metadata),
    "has a quota of its own": ({ code }) => new ConnectError("quota", code),
  };

  test.each(Object.entries(HANDLERS))("a handler that %s does not send it", async (_, answer) => {
    const callee = await full();
    for (const client of [callee.client, callee.plain]) {
      const work = async () => Promise.reject(answer(await failure(client.unary({}))));
      const interceptors = [createServerInterceptor(), createAdmissionInterceptor()];
      const { plain } = await hop(everyKind(work), { interceptors });
      expect(toldBy(await failure(call(plain, kind)))).toEqual(["ResourceExhausted", null]);
    }
  });

  test("a handler that copies it into its response does not send it", async () => {
    const copy = ({ responseHeader, responseTrailer }) => {
      for (const fields of [responseHeader, responseTrailer]) fields.set(REFUSED, "overload");
    };
    const seen = [];
    const note = (fields) => seen.push(fields.get(REFUSED));
    await call((await hop(everyKind(copy))).plain, kind, { onHeader: note, onTrailer: note });
    expect(seen).toEqual([null, null]);
  });
});

test("a call that is refused after its handler has run once does not have it", async () => {
  const twice = (next) => async (req) => (await Promise.all([next(req), next(req)]))[0];
  const admission = createAdmissionInterceptor({ maxConcurrency: 1, maxQueue: 0 });
  const interceptors = [createServerInterceptor(), twice, admission];
  const { plain } = await hop(everyKind(stuck().work), { interceptors });
  expect(toldBy(await failure(plain.unary({})))).toEqual(["ResourceExhausted", null]);
});

test("a browser may read it", () => {
  expect(corsHeaders.exposedHeaders).toContain(REFUSED);
});

test("the manual's switch turns admission off in a live service", async () => {
  const { admission, flags } = await importBlock("docs/overload.md", "admission-switch.ts");
  const queued = [];
  const onCallEnd = ({ queuedMs }) => queued.push(queuedMs);
  const interceptors = [createServerInterceptor({ onCallEnd }), admission];
  const { plain } = await hop(
    everyKind(() => ""),
    { interceptors },
  );
  await plain.unary({});
  flags.admission = false;
  await plain.unary({});
  expect(queued).toEqual([expect.any(Number), undefined]);
});
