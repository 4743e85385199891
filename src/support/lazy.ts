import type { Scope } from "./scope.js";

const OF_PROMISE: unknown[] = ["then", "catch", "finally"];

/**
 * `value`, or if it has a `then` of its own, a view of it whose methods run in `scope`. A query of
 * Drizzle or Prisma starts only when it is awaited, which may be long after it was made.
 */
export function startingIn<T>(scope: Scope, value: T): T {
  const lazy = value as T & object & PromiseLike<unknown>;
  const then = typeof lazy === "object" ? lazy?.then : undefined;
  if (typeof then !== "function" || then === Promise.prototype.then) return value;
  // A promise's callbacks run where they were given, which is outside the scope.
  const start = (): Promise<unknown> =>
    new Promise((resolve, reject) => void scope(() => lazy.then(resolve, reject)));
  // A proxy cannot show other members than its target has, if that is frozen.
  return new Proxy(Object.isFrozen(lazy) ? Object.create(lazy) : lazy, {
    get(_, name) {
      const member = Reflect.get(lazy, name);
      if (typeof member !== "function" || name === "constructor") return member;
      if (OF_PROMISE.includes(name)) return (...args: []) => start()[name as "then"](...args);
      return new Proxy(member, {
        apply: (_, __, args) =>
          startingIn(
            scope,
            scope(() => Reflect.apply(member, lazy, args)),
          ),
      });
    },
  });
}
