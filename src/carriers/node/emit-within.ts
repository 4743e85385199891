import type { EventEmitter } from "node:events";
import type { Scope } from "../../support/scope.js";

const scopes = new WeakMap<EventEmitter, Scope>();

/** Runs the listeners of `emitter` in `scope`, which is inside any scope that it was given before. */
export function emitWithin(emitter: EventEmitter, scope: Scope): void {
  const outer = scopes.get(emitter);
  scopes.set(emitter, outer ? (fn) => outer(() => scope(fn)) : scope);
  if (outer) return;
  const emit = emitter.emit.bind(emitter);
  emitter.emit = (event, ...args) => (scopes.get(emitter) as Scope)(() => emit(event, ...args));
}
