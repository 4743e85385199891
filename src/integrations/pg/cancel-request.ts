import { connect } from "node:net";
import type { Client } from "pg";

const CANCEL_REQUEST_CODE = 80877102;
const CONNECT_TIMEOUT_MS = 2000;

/** What the server told the client at start-up. `pg` keeps it, but does not declare it. */
interface BackendKey {
  processID: number;
  secretKey: number;
}

/**
 * Asks the server to stop whatever `client` is running, over a socket of its own, so that it
 * needs no connection from the pool. The protocol gives no answer, so this never rejects.
 */
export function sendCancelRequest(client: Client): Promise<void> {
  const { host, port, processID, secretKey } = client as Client & BackendKey;
  const message = Buffer.alloc(16);
  [16, CANCEL_REQUEST_CODE, processID, secretKey].forEach((word, index) => {
    message.writeInt32BE(word, index * 4);
  });
  // A name may stand for several servers; the request must reach the one that the client did.
  const { remoteAddress = host } = client.connection.stream as { remoteAddress?: string };
  const target = host.startsWith("/")
    ? { path: `${host}/.s.PGSQL.${port}` }
    : { host: remoteAddress, port };
  return new Promise((resolve) => {
    const socket = connect(target, () => socket.write(message));
    socket.setTimeout(CONNECT_TIMEOUT_MS, () => socket.destroy());
    socket.on("error", () => socket.destroy());
    socket.on("close", () => resolve());
    socket.resume();
  });
}
