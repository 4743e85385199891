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

  /** The known keys of the entries in front of `last`, or of them all. */
  ids(last?: Values): symbol[] {
    const ids: symbol[] = [];
    for (let entry: Values | undefined = this; entry && entry !== last; entry = entry.#next) {
      if (entry.#id) ids.push(entry.#id);
    }
    return ids;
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
    for (let entry: Values | undefined = this; entry; entry = entry.#next) {
      const id = entry.#id ?? entry;
      if (!visible.has(id)) visible.set(id, entry);
    }
    return [...visible.values()].reduceRight<Values | undefined>(
      (next, entry) => new Values(next, entry.#lookup, entry.#id),
      undefined,
    );
  }
}
