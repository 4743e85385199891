// A process may hold several copies of this library, in either module format. They meet here. Copies of
// one version share everything. A release that changes what a name stands for takes a new name, and
// keeps no code for the old one.

const kRegistry = Symbol.for("connectrpc-context.v1");

/** The one `name` of all copies, which the first to ask for it creates. */
/* @__NO_SIDE_EFFECTS__ */
export function shared<T>(name: string, create: () => T): T {
  const registry: Map<string, unknown> = Reflect.get(globalThis, kRegistry) ?? new Map();
  // Where the global object is frozen, this fails without throwing, and each copy is on its own.
  Reflect.defineProperty(globalThis, kRegistry, { value: registry });
  if (!registry.has(name)) registry.set(name, create());
  return registry.get(name) as T;
}
