// An HTTP/2 peer that writes its own frames. Node's server ends a stream cleanly before it resets it.
import net from "node:net";
import { listen } from "./servers.js";

const [DATA, HEADERS, RST_STREAM, SETTINGS, GOAWAY] = [0, 1, 3, 4, 7];
const [END_STREAM, ACK, END_HEADERS] = [1, 1, 4];
const PREFACE_LENGTH = 24;

function frame(type, flags, id, payload = Buffer.of()) {
  const head = Buffer.alloc(9);
  head.writeUIntBE(payload.length, 0, 3);
  head.set([type, flags], 3);
  head.writeUInt32BE(id, 5);
  return Buffer.concat([head, payload]);
}

/** Fields as HPACK literals, each of under 127 bytes. */
const block = (fields) =>
  Buffer.concat(
    Object.entries(fields).flatMap((pair) => [
      Buffer.of(0),
      ...pair.flatMap((text) => [Buffer.of(`${text}`.length), Buffer.from(`${text}`)]),
    ]),
  );

/** Listens, and calls `onRequest` with the means to answer each request that has been sent whole. */
export function rawPeer(onRequest) {
  return listen(
    net.createServer((socket) => {
      const send = (...parts) => socket.write(frame(...parts));
      const answer = (id) => ({
        headers: (fields, end) =>
          send(HEADERS, END_HEADERS | (end ? END_STREAM : 0), id, block(fields)),
        data: (bytes, end) => send(DATA, end ? END_STREAM : 0, id, bytes),
        reset: (code) => send(RST_STREAM, 0, id, Buffer.of(0, 0, 0, code)),
        goAway: () => send(GOAWAY, 0, 0, Buffer.of(0x7f, 0xff, 0xff, 0xff, 0, 0, 0, 0)),
        cut: () => socket.end(),
      });
      let [unread, skip] = [Buffer.of(), PREFACE_LENGTH];
      socket.setNoDelay().on("error", () => {});
      send(SETTINGS, 0, 0);
      socket.on("data", (bytes) => {
        unread = Buffer.concat([unread, bytes]);
        while (
          unread.length >= skip + 9 &&
          unread.length >= skip + 9 + unread.readUIntBE(skip, 3)
        ) {
          const [type, flags, id] = [
            unread[skip + 3],
            unread[skip + 4],
            unread.readUInt32BE(skip + 5),
          ];
          [unread, skip] = [unread.subarray(skip + 9 + unread.readUIntBE(skip, 3)), 0];
          if (type === SETTINGS && !(flags & ACK)) send(SETTINGS, ACK, 0);
          if (type <= HEADERS && flags & END_STREAM) onRequest(answer(id));
        }
      });
    }),
  );
}
