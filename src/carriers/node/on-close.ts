import type { EventEmitter } from "node:events";

const listeners = new WeakMap<EventEmitter, Set<() => void>>();

/**
 * Calls `listener` when `socket` closes, unless the result is called first. All the requests of a
 * pipeline share one real listener, or Node would warn at the 11th.
 */
export function onClose(socket: EventEmitter, listener: () => void): () => void {
  const all = listeners.get(socket) ?? new Set();
  if (!listeners.has(socket)) {
    listeners.set(socket, all);
    socket.once("close", () => {
      for (const one of all) one();
    });
  }
  all.add(listener);
  return () => void all.delete(listener);
}
