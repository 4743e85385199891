const MAX_ENTRIES = 1000;
/** A place in a path that has had this many values is taken to hold an ID. */
const MAX_VALUES = 20;
/** Stands for all values of such a place. No part of a path is a slash. */
const ANY = "/";

type Tree = Map<string, Tree>;

/** Remembers what has been warned of, within a fixed size that no single route can use up. */
export class FirstTimes {
  readonly #root: Tree = new Map();
  #count = 0;

  /**
   * Notes a combination of names. Unless it is known or there is no room, it gives what to add to its
   * warning: nothing, or a sentence that tells what will not be reported.
   */
  add(...names: string[]): string | undefined {
    if (this.#count === MAX_ENTRIES) return undefined;
    let tree = this.#root;
    let note: string | undefined;
    for (const name of names) {
      const [first = "", ...path] = partsOf(name);
      for (const [index, part] of [first, ...path, "\n"].entries()) {
        const isPath = index > 0 && index <= path.length;
        const isId = tree.has(ANY) || (!tree.has(part) && tree.size >= MAX_VALUES);
        const key = isPath && isId ? ANY : part;
        const next = tree.get(key) ?? new Map();
        if (!tree.has(key))
          note ||= key === part ? "" : " More paths like this one are not reported.";
        tree.set(key, next);
        tree = next;
      }
    }
    if (note === undefined || ++this.#count < MAX_ENTRIES) return note;
    return ` This is the last of ${MAX_ENTRIES} such warnings: no more are given.`;
  }
}

/** The name of a plain HTTP request is a verb and a path, which may have IDs in it and be long. */
function partsOf(name: string): string[] {
  if (!name.includes(" ")) return [name];
  return name
    .slice(0, 200)
    .split("/")
    .map((part) => (/\d/.test(part) ? "" : part));
}
