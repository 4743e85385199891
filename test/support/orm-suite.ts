import {
  all,
  background,
  createBackgroundTasks,
  current,
  run,
  shield,
  withCancel,
  withoutCancel,
  withTimeout,
} from "connectrpc-context";
import { contextPool } from "connectrpc-context/pg";
import { expect, test } from "vitest";
import { deferred, failure } from "./calls.js";
import { causesOf } from "./orms.js";
import { SLEEP } from "./pg-suite.js";

/** What every ORM must do on `contextPool`. `create` is as in `ORMS`. */
export function testOrm(create, { open, notes, running, busy }) {
  function opened() {
    const ends = open();
    return { ...ends, orm: create(contextPool(ends.pool)) };
  }

  test("commits and rolls back on one connection, as on a plain pool", async () => {
    const { orm, pool } = opened();
    const error = new Error("undo");
    await orm.add("a");
    await orm.transaction((tx) => tx.add("b"));
    const undone = orm.transaction((tx) => tx.add("c").then(() => Promise.reject(error)));
    expect([await failure(undone), await notes(), pool.idleCount]).toEqual([error, ["a", "b"], 1]);
  });

  test.each(["alone", "in a transaction"])("stops a statement %s with its context", async (how) => {
    const { orm } = opened();
    const ctx = withCancel(background());
    const body = (tx) => tx.add("a").then(() => tx.raw(SLEEP));
    const error = failure(
      run(ctx, () => (how === "alone" ? orm.raw(SLEEP) : orm.transaction(body))),
    );
    await running();
    ctx.cancel();
    expect(causesOf(await error).join()).toContain(ctx.err.message);
    await orm.add("next");
    expect(await notes()).toEqual(["next"]);
  });

  test("rolls back and frees the connection while the body ignores its context", async () => {
    const { orm } = opened();
    const [ctx, added, resume] = [withCancel(background()), deferred(), deferred()];
    const body = (tx) => tx.add("a").then(() => added.resolve() ?? resume);
    const error = failure(run(ctx, () => orm.transaction(body)));
    await added;
    ctx.cancel();
    await orm.add("next");
    await expect.poll(busy).toEqual([]);
    resume.resolve();
    expect(causesOf(await error).join()).toContain(ctx.err.message);
    expect(await notes()).toEqual(["next"]);
  });

  test("leaks no connection when the context ends just before BEGIN", async () => {
    const { orm, pool } = opened();
    const ctx = withCancel(background());
    pool.once("acquire", (client) => {
      const { query } = client;
      client.query = (...args) => ctx.cancel() ?? query.apply(client, args);
    });
    const error = await failure(run(ctx, () => orm.transaction((tx) => tx.add("a"))));
    await orm.add("next");
    expect([causesOf(error).includes(ctx.err), await notes()]).toEqual([true, ["next"]]);
  });

  test.each([
    ["the server", (tx) => tx.raw("SELECT nothing")],
    ["its own context", (tx) => run(withTimeout(current(), 0), () => tx.add("b"))],
  ])("does not commit after a caught statement that was rejected by %s", async (_, reject) => {
    const { orm } = opened();
    await failure(orm.transaction((tx) => tx.add("a").then(() => failure(reject(tx)))));
    expect(await notes()).toEqual([]);
  });

  test.each([
    ["commits", ["a", "b", "c"]],
    ["fails", []],
  ])("joins a transaction that %s, with its own transactions too", async (how, kept) => {
    const { orm, db, add } = opened();
    let seen;
    const body = async () => {
      await Promise.all([orm.add("a"), orm.transaction((tx) => tx.add("b"))]);
      seen = await notes();
      await add("c");
      if (how === "fails") throw new Error("undo");
    };
    const [{ status }] = await Promise.allSettled([db.transaction(body)]);
    expect([status === "fulfilled", seen, await notes()]).toEqual([how === "commits", [], kept]);
  });

  test("fails the outer transaction when its own fails, even if that is caught", async () => {
    const { orm, db, add } = opened();
    const inner = () => orm.transaction((tx) => tx.add("b").then(() => JSON.parse("{")));
    await expect(db.transaction(() => add("a").then(() => failure(inner())))).rejects.toThrow(
      "rolled back: a nested transaction failed",
    );
    expect(await notes()).toEqual([]);
  });
}

/** The ways to give a statement a context. Each starts it with no `await` inside. */
const GIVERS = {
  run: (ctx, statement) => run(ctx, statement),
  all: (ctx, statement) => all(ctx, [statement]),
  shield: (ctx, statement) =>
    run(ctx, () => shield(statement, { timeoutMs: ctx.err ? 1e-6 : 9000 })),
  task: (ctx, statement) =>
    new Promise((resolve, reject) => {
      const tasks = createBackgroundTasks({ timeoutMs: ctx.err ? 1e-6 : 9000, onError: reject });
      tasks.start(statement);
      tasks.drain(background()).then(resolve);
    }),
};

/** Each of `forms` adds a note with what `connect` makes of a pool. It must run under the given context. */
export function testForms(connect, { open, notes, admin }, forms) {
  test.each(Object.entries(forms))(
    "%s runs under the context that it is given",
    async (_, form) => {
      const { pool } = open();
      const [plain, db] = [connect(pool), connect(contextPool(pool))];
      const ended = withTimeout(background(), 0);
      for (const [name, give] of Object.entries(GIVERS)) {
        await admin().query("TRUNCATE notes");
        await form(plain, "alone");
        await run(ended, async () => await give(withoutCancel(current()), () => form(db, "live")));
        await failure(Promise.resolve(give(ended, () => form(db, "ended"))));
        expect([name, await notes()]).toEqual([name, ["alone", "live"]]);
      }
    },
  );
}
