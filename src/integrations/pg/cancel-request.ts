import type { EventEmitter } from "node:events";
import { Socket } from "node:net";
import type { Duplex } from "node:stream";
import type { Client, Pool } from "pg";

/** How long one cancel request may take to be delivered. */
const TIMEOUT_MS = 2000;

/** The driver's connection, with what it has and does not declare. */
interface Connection extends EventEmitter {
  readonly stream: Duplex & Partial<Pick<Socket, "remoteAddress" | "remotePort">>;
  readonly ssl: unknown;
  readonly sslNegotiation?: string;
  connect(portOrPath: number | string, host?: string): void;
  requestSsl(): void;
  cancel(processID: number, secretKey: number): void;
}

/**
 * Returns a function that asks the server to stop what `client` is running, over a connection of
 * its own. It resolves with whether the request was taken, which the server shows only by closing.
 *
 * The driver makes that connection as it made the first, with the pool's `stream` and TLS options.
 * It goes to the same address too, since a name may stand for several servers.
 */
export function createCanceler(pool: Pool, client: Client): () => Promise<boolean> {
  const { host, port, processID, secretKey } = client as Client &
    Record<"processID" | "secretKey", number>;
  const first = client.connection as unknown as Connection;
  const { ssl, sslNegotiation } = first;
  const { remoteAddress, remotePort } = first.stream;

  function pinnedSocket(): Socket {
    const socket = new Socket();
    if (!remoteAddress || !remotePort) return socket;
    const connect = socket.connect.bind(socket);
    return Object.assign(socket, { connect: () => connect(remotePort, remoteAddress) });
  }

  function send(stream: unknown): Promise<boolean> {
    return new Promise((resolve) => {
      const Driver = first.constructor as new (options: object) => Connection;
      const connection = new Driver({ stream, ssl, sslNegotiation });
      let isSent = false;
      const finish = (isTaken: boolean | Promise<boolean>): void => {
        clearTimeout(timer);
        connection.stream.destroy();
        resolve(isTaken);
      };
      const timer = setTimeout(finish, TIMEOUT_MS, false);
      const cancel = (): void => {
        isSent = true;
        connection.cancel(processID, secretKey);
      };
      connection.on("error", () => finish(false)).on("end", () => finish(isSent));
      connection.on("sslconnect", cancel).on("connect", () => {
        const reached = connection.stream;
        const same = reached.remoteAddress === remoteAddress && reached.remotePort === remotePort;
        if (!same && remoteAddress && stream !== pinnedSocket) finish(send(pinnedSocket));
        else if (!ssl) cancel();
        else if (sslNegotiation !== "direct") connection.requestSsl();
      });
      if (host.startsWith("/")) connection.connect(`${host}/.s.PGSQL.${port}`);
      else connection.connect(port, host);
    });
  }

  const own: unknown = pool.options?.stream;
  return () => send(typeof own === "function" ? own : pinnedSocket).catch(() => false);
}
