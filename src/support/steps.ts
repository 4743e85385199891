/** Counts the steps of some work that are under way. They may run on after the work has been cut. */
export class Steps {
  /** How many have ever begun. */
  begun = 0;
  readonly #outer: Steps | undefined;
  #count = 0;
  #listeners: (() => void)[] | undefined;

  /** Each step counts in `outer` too. */
  constructor(outer?: Steps) {
    this.#outer = outer;
  }

  get busy(): boolean {
    return this.#count > 0;
  }

  begin(): void {
    this.begun++;
    this.#count++;
    this.#outer?.begin();
  }

  end(): void {
    if (--this.#count === 0 && this.#listeners) {
      for (const listener of this.#listeners.splice(0)) listener();
    }
    this.#outer?.end();
  }

  /** Calls `listener` once, when no step is under way: at once if none is. */
  onIdle(listener: () => void): void {
    this.#listeners ??= [];
    if (this.busy) this.#listeners.push(listener);
    else listener();
  }
}
