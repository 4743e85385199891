/** What a lookup returns for a key that it does not hold, since `undefined` is a value. */
export const ABSENT: unique symbol = Symbol.for("connectrpc-context.v1.absent");

export type Lookup = (id: symbol) => unknown;

/** A context's values, nearest first. The fields are private, so that printing shows no token. */
export class Values {
  readonly #next: Values | undefined;
  readonly #lookup: Lookup;
  /** The key that this entry holds, unless it stands for a whole store. */
  readonly #id: symbol | undefined;

  constructor(next: Values | undefined, lookup: Lookup, id?: symbol) {
    this.#next = next;
    this.#lookup = lookup;
    this.#id = id;
  }

  /** `next` with one value in front of it. */
  static with(next: Values | undefined, id: symbol, value: unknown): Values {
    return new Values(next, (wanted) => (wanted === id ? value : ABSENT), id);
  }

  /** `next` with a whole store in front of it, of which only the keys in `ids` are known. */
  static store(next: Values | undefined, lookup: Lookup, ids: symbol[] = []): Values {
    return ids.reduce((rest, id) => new Values(rest, lookup, id), new Values(next, lookup));
  }

  /** `next`, with the entries of `values` in front of it that `known` does not have too. */
  static rebase(
    values: Values | undefined,
    known: Values | undefined,
    next: Values | undefined,
  ): Values | undefined {
    const lookups = new Set(Values.#entriesOf(known).map((entry) => entry.#lookup));
    const added = Values.#entriesOf(values).filter((entry) => !lookups.has(entry.#lookup));
    return Values.#link(added, next);
  }

  static #entriesOf(first: Values | undefined, last?: Values): Values[] {
    const entries: Values[] = [];
    for (let entry = first; entry && entry !== last; entry = entry.#next) entries.push(entry);
    return entries;
  }

  static #link(entries: Values[], last?: Values): Values | undefined {
    return entries.reduceRight((next, entry) => new Values(next, entry.#lookup, entry.#id), last);
  }

  /** The known keys of the entries in front of `last`, or of them all. */
  ids(last?: Values): symbol[] {
    return Values.#entriesOf(this, last).flatMap((entry) => entry.#id ?? []);
  }

  /** The nearest value for `id`, or `ABSENT`. */
  find(id: symbol): unknown {
    for (let entry: Values | undefined = this; entry; entry = entry.#next) {
      const value = entry.#lookup(id);
      if (value !== ABSENT) return value;
    }
    return ABSENT;
  }

  /** The same values, without the entries that nearer ones hide. */
  compact(): Values | undefined {
    const visible = new Map<unknown, Values>();
    for (const entry of Values.#entriesOf(this)) {
      const id = entry.#id ?? entry;
      if (!visible.has(id)) visible.set(id, entry);
    }
    return Values.#link([...visible.values()]);
  }
}
