import { Code, createContextKey } from "@connectrpc/connect";
import { background, withCancel, withoutCancel, withTimeout, withValue } from "connectrpc-context";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";

const kStep = createContextKey(-1);

const step = fc.record({
  op: fc.constantFrom(
    "withCancel",
    "withTimeout",
    "withValue",
    "withoutCancel",
    "cancel",
    "tick",
    "listen",
  ),
  pick: fc.nat(),
  ms: fc.integer({ min: 0, max: 40 }),
});

/** An eager model: it ends each node at the very moment when it should end. */
class Model {
  now = 0;
  nodes = [{ deadline: Infinity, value: -1 }];

  add(parent, op, ms, id) {
    const above = op === "withoutCancel" ? { deadline: Infinity } : parent;
    const own = op === "withTimeout" && this.now + ms < above.deadline;
    const deadline = own ? this.now + ms : above.deadline;
    const value = op === "withValue" ? id : parent.value;
    this.nodes.push({ above, own, id, deadline, value, end: above.end });
    this.advance(0);
  }

  end(node, code, cause) {
    if (node.end) return;
    node.end = { code, cause };
    for (const child of this.nodes) if (child.above === node) this.end(child, code, cause);
  }

  advance(ms) {
    this.now += ms;
    const due = this.nodes.filter((node) => node.own && node.deadline <= this.now);
    for (const node of due.sort((a, b) => a.deadline - b.deadline)) {
      this.end(node, Code.DeadlineExceeded, node.id);
    }
  }
}

test("random trees, cancels and clocks agree with a simple model", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const property = fc.property(fc.array(step, { maxLength: 60, size: "max" }), (steps) => {
    const model = new Model();
    const real = [background()];
    const signals = new Map();
    steps.forEach(({ op, pick, ms }, id) => {
      const at = pick % real.length;
      const [ctx, node] = [real[at], model.nodes[at]];
      const derive = {
        withCancel: () => withCancel(ctx),
        withTimeout: () => withTimeout(ctx, ms, { cause: id }),
        withValue: () => withValue(ctx, kStep, id),
        withoutCancel: () => withoutCancel(ctx),
      }[op];
      if (derive) {
        real.push(derive());
        model.add(node, op, ms, id);
      } else if (op === "cancel" && ctx.cancel) {
        ctx.cancel(id);
        model.end(node, Code.Canceled, id);
      } else if (op === "tick") {
        vi.advanceTimersByTime(ms);
        model.advance(ms);
      } else if (op === "listen") {
        signals.set(node, ctx.signal);
      }
      // Signals must be right without anyone reading `err`.
      for (const [node, signal] of signals) expect(signal.reason?.code).toBe(node.end?.code);
    });
    const seen = real.map((ctx) => [ctx.err?.code, ctx.cause, ctx.remainingMs(), ctx.value(kStep)]);
    const left = ({ deadline }) =>
      deadline === Infinity ? undefined : Math.max(0, deadline - model.now);
    expect(seen).toEqual(model.nodes.map((n) => [n.end?.code, n.end?.cause, left(n), n.value]));
    for (const ctx of real) ctx.cancel?.();
    expect(vi.getTimerCount()).toBe(0);
  });
  fc.assert(property, { seed: 2, numRuns: 500 });
});
