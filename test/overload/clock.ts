/**
 * A simulated event loop with one CPU. It takes the place of the clock and the timers, and like
 * Node it runs timers, then reads, then immediates, with all promise callbacks after each.
 */
export class Loop {
  now = 0;
  /** What `performance.now()` reads when the run begins. */
  clockStart = 0;
  #timers = new Heap();
  #reads = new Heap();
  #immediates = [];

  /** Uses the CPU, during which nothing else happens. */
  burn(ms) {
    this.now += ms;
  }

  /** Calls `fn` at the first read of the sockets after the time `at`. */
  arrive(at, fn) {
    this.#reads.push({ at, fn });
  }

  /** Runs until nothing is left to do, or until the time `end`. */
  async run(end, random) {
    const real = { setTimeout, clearTimeout, setImmediate, performance };
    const realRandom = Math.random;
    Object.assign(globalThis, {
      setTimeout: (fn, ms) => this.#timers.push({ at: this.now + Math.max(1, ms), fn }),
      clearTimeout: (timer) => timer && Object.assign(timer, { fn: undefined }),
      setImmediate: (fn) => this.#immediates.push({ fn }),
      performance: { now: () => this.clockStart + this.now },
    });
    Math.random = random;
    try {
      while (this.now < end) {
        await this.#runAll(this.#timers.takeUntil(this.now));
        await this.#runAll(this.#reads.takeUntil(this.now));
        await this.#runAll(this.#immediates.splice(0));
        if (this.#immediates.length > 0) continue;
        this.now = Math.max(this.now, Math.min(this.#timers.nextAt, this.#reads.nextAt));
      }
    } finally {
      Object.assign(globalThis, real);
      Math.random = realRandom;
    }
  }

  async #runAll(events) {
    for (const event of events) {
      if (!event.fn) continue;
      event.fn();
      await new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)));
    }
  }
}

/** Events by their time `at`. */
class Heap {
  #items = [];

  get nextAt() {
    return this.#items[0]?.at ?? Infinity;
  }

  push(item) {
    const items = this.#items;
    let index = items.length;
    for (; index > 0 && items[(index - 1) >> 1].at > item.at; index = (index - 1) >> 1) {
      items[index] = items[(index - 1) >> 1];
    }
    items[index] = item;
    return item;
  }

  takeUntil(at) {
    const taken = [];
    while (this.nextAt <= at) taken.push(this.#pop());
    return taken;
  }

  #pop() {
    const items = this.#items;
    const [first] = items;
    const last = items.pop();
    let index = 0;
    for (let child = 1; child < items.length; child = 2 * index + 1) {
      if (items[child + 1]?.at < items[child].at) child++;
      if (items[child].at >= last.at) break;
      items[index] = items[child];
      index = child;
    }
    if (items.length > 0) items[index] = last;
    return first;
  }
}
