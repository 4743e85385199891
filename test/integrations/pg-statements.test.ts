// Helpers that send their own BEGIN, COMMIT and ROLLBACK inside `db.transaction`.
import { contextPool } from "connectrpc-context/pg";
import fc from "fast-check";
import { expect, test } from "vitest";
import { usePostgres } from "../support/pg-suite.js";

const { open, notes, admin } = usePostgres();
const INSERT = "INSERT INTO notes VALUES ('n')";

/** Sends `statements` in a transaction. Gives how it ended, and how many of its notes are stored. */
async function play({ db, pool }, through, statements, throws) {
  await admin().query("TRUNCATE notes");
  let added = 0;
  const ending = await db
    .transaction(async () => {
      const client = through === "a client" ? await contextPool(pool).connect() : db;
      for (const text of [INSERT, ...statements]) {
        await client.query(text).then(() => (added += +text.includes(INSERT)), String);
      }
      client.release?.();
      if (throws) throw new Error("thrown");
    })
    .then(
      () => "resolved",
      (error) => (error.code === "08007" ? "unknown" : "rejected"),
    );
  return { ending, added, stored: (await notes()).length };
}

test.each([
  [["BEGIN", INSERT, "COMMIT"], false, "resolved", 2],
  [["BEGIN", INSERT, "COMMIT"], true, "rejected", 0],
  [["BEGIN", INSERT, "ROLLBACK"], false, "rejected", 0],
  [["BEGIN", INSERT], false, "rejected", 0],
  [["SAVEPOINT a", INSERT, "ROLLBACK TO a"], false, "resolved", 1],
  [[`${INSERT}; COMMIT`], true, "unknown", 2],
  [[`${INSERT}; COMMIT; SELECT 1/0`], false, "unknown", 2],
  [["SELECT 1; ROLLBACK; BEGIN", INSERT], false, "unknown", 0],
])("%j, and a throw: %s, is %s with %d stored", async (statements, throws, ending, stored) => {
  const database = open();
  for (const through of ["db.query", "a client"]) {
    expect(await play(database, through, statements, throws)).toMatchObject({ ending, stored });
  }
});

test("whatever is sent, it resolves with all stored, or rejects with none or as unknown", async () => {
  const database = open();
  const alone = ["BEGIN", "COMMIT", "ROLLBACK", "END", "ABORT", INSERT, INSERT, "SELECT 1/0"];
  const chained = ["COMMIT AND CHAIN", "ROLLBACK AND CHAIN"];
  const joined = [...alone, ...chained, "COMMIT; BEGIN", "ROLLBACK; BEGIN"].map(
    (text) => `SELECT 1; ${text}`,
  );
  const statement = fc.oneof(
    fc.constantFrom(...alone),
    fc.constantFrom(...alone, ...chained, ...joined),
  );
  const property = fc.asyncProperty(
    fc.array(statement, { maxLength: 4 }),
    fc.boolean(),
    async (statements, throws) => {
      const result = await play(database, "db.query", statements, throws);
      const { ending, added, stored } = result;
      expect(stored).toBe({ resolved: added, rejected: 0, unknown: stored }[ending]);
      expect(await play(database, "a client", statements, throws)).toEqual(result);
    },
  );
  await fc.assert(property, { seed: 20, numRuns: 200, endOnFailure: true });
});
