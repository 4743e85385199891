import { randomInt } from "node:crypto";
import { once } from "node:events";
import net from "node:net";

/**
 * A free loopback port, for a program that cannot choose its own. It is below those that the system
 * hands out, so no other test's socket takes it in the meantime.
 */
export async function freePort() {
  for (let tries = 1; ; tries++) {
    const port = randomInt(10_000, 32_000);
    const server = net.createServer().listen(port, "127.0.0.1");
    try {
      await once(server, "listening");
      await once(server.close(), "close");
      return port;
    } catch (error) {
      if (error.code !== "EADDRINUSE" || tries === 20) throw error;
    }
  }
}

/** Whether a loopback port accepts a connection. */
export function isListening(port) {
  const socket = net.connect(port, "127.0.0.1");
  const connected = () => !!socket.destroy();
  return once(socket, "connect").then(connected, () => false);
}
