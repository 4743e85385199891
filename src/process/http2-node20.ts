// Node 20 has no channel for new HTTP/2 streams. This file goes when Node 20 does.
import { type ClientHttp2Session, type ClientHttp2Stream, connect } from "node:http2";
import { Duplex } from "node:stream";

/** Calls `listener` with each new client stream, on a Node that has no other way to tell. */
export function onStreamOfNode20(listener: (stream: ClientHttp2Stream) => void): void {
  const { node, bun, deno } = process.versions;
  if (!node.startsWith("20.") || bun || deno) return;
  // Node shows the class of its sessions only through one of them. This one has no socket.
  const ignore = (): void => {};
  // Its writes must end, or it would never close, and would keep the context of the first call.
  const createConnection = (): Duplex =>
    new Duplex({ read: ignore, write: (_chunk, _encoding, done) => done() });
  const spare = connect("http://127.0.0.1", { createConnection }).on("error", ignore);
  const sessions: ClientHttp2Session = Object.getPrototypeOf(spare);
  spare.destroy();
  const { request } = sessions;
  sessions.request = function (...args) {
    const stream = request.apply(this, args);
    listener(stream);
    return stream;
  };
}
