import { Lifetime } from "./lifetime.js";

const followers = new WeakMap<Lifetime, Set<WeakRef<Lifetime>>>();
let collected: FinalizationRegistry<() => void> | undefined;

/**
 * A lifetime that ends with `parent` and needs no other end: `parent` does not keep it, so it goes,
 * with its children and listeners, when the work that uses it does.
 */
export function weakChild(parent: Lifetime): Lifetime {
  if (parent.isEndless) return Lifetime.endless();
  const child = new Lifetime(undefined);
  const ending = parent.poll();
  if (ending) child.end(ending);
  else followWeakly(parent, child);
  return child;
}

/** Ends `child` with `parent`, which has not ended, if something else still keeps `child` then. */
export function followWeakly(parent: Lifetime, child: Lifetime): void {
  follow(parent, new WeakRef(child), child);
}

function follow(parent: Lifetime, ref: WeakRef<Lifetime>, child: Lifetime): void {
  const refs = followers.get(parent) ?? new Set();
  if (!followers.has(parent)) {
    followers.set(parent, refs);
    parent.watch((ending) => {
      for (const one of refs) one.deref()?.end(ending);
    });
  }
  refs.add(ref);
  collected ??= new FinalizationRegistry((forget) => forget());
  collected.register(child, () => refs.delete(ref));
}
