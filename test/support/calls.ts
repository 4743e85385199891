import { Code } from "@connectrpc/connect";
import { current } from "connectrpc-context";

export const WIRES = ["grpc/2", "grpc-web/2", "connect/2", "grpc-web/1.1", "connect/1.1", "memory"];
export const SOCKET_WIRES = WIRES.filter((wire) => wire !== "memory");
/** The transports of `@connectrpc/connect-web`, which cannot stream requests. */
export const FETCH_WIRES = ["connect-fetch/1.1", "grpc-web-fetch/1.1"];
export const KINDS = ["unary", "serverStream", "clientStream", "bidi"];

/** Each kind of call on each wire that can carry it. */
export const MATRIX = WIRES.flatMap((wire) =>
  [...KINDS, ...(wire.startsWith("connect") ? ["get"] : [])]
    .filter((kind) => kind !== "bidi" || !wire.endsWith("1.1"))
    .map((kind) => ({ wire, kind })),
);

/** A service whose methods all answer with what `work(handlerContext, text)` returns. */
export function everyKind(work) {
  const answer = async (req, hctx) => ({ text: (await work(hctx, req.text)) ?? "" });
  const last = async (requests) => (await collect(requests)).at(-1);
  return {
    unary: answer,
    get: answer,
    put: answer,
    async *serverStream(req, hctx) {
      yield await answer(req, hctx);
    },
    clientStream: async (requests, hctx) => answer(await last(requests), hctx),
    async *bidi(requests, hctx) {
      yield await answer(await last(requests), hctx);
    },
  };
}

/** Makes a call of any kind, reads it to its end and returns the last text. */
export async function call(client, kind, options, text = "") {
  const streamsIn = kind === "clientStream" || kind === "bidi";
  const result = client[kind](streamsIn ? streamOf({ text }) : { text }, options);
  return (Symbol.asyncIterator in result ? (await collect(result)).at(-1) : await result)?.text;
}

export async function* streamOf(...messages) {
  yield* messages;
}

export async function collect(iterable) {
  const all = [];
  for await (const item of iterable) all.push(item);
  return all;
}

/** The error that `promise` rejects with. */
export function failure(promise) {
  return promise.then(
    (value) => Promise.reject(new Error(`expected a failure, got ${JSON.stringify(value)}`)),
    (error) => error,
  );
}

/** The name of the code that `promise` ends with. */
export function codeOf(promise) {
  return promise.then(
    () => "OK",
    (error) => Code[error.code] ?? error,
  );
}

/** A promise with its `resolve` and `reject` on it. */
export function deferred() {
  let settlers;
  const promise = new Promise((resolve, reject) => {
    settlers = { resolve, reject };
  });
  return Object.assign(promise, settlers);
}

export const forever = () => new Promise(() => {});

/** A timeout that the server gets and that no timer on the client enforces. */
export function timeoutHeader(wire, ms) {
  const grpc = wire.startsWith("grpc");
  return { headers: grpc ? { "grpc-timeout": `${ms}m` } : { "connect-timeout-ms": `${ms}` } };
}

/** A handler's `work` that never returns, and `entered`, which resolves with its context. */
export function stuck() {
  const entered = deferred();
  return { entered, work: () => entered.resolve(current()) ?? forever() };
}
