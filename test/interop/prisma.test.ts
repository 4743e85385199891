import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { background, run, withTimeout } from "connectrpc-context";
import { contextPool } from "connectrpc-context/pg";
import { beforeAll, expect, test } from "vitest";
import { failure } from "../support/calls.js";
import { importBlock } from "../support/doc-blocks.js";
import { testForms, testOrm } from "../support/orm-suite.js";
import { usePostgres } from "../support/pg-suite.js";
import { install, scratchFolder } from "../support/scratch.js";

const VERSION = "7.10.1";
const SCHEMA = `
generator client {
  provider = "prisma-client"
  output   = "./client"
}
datasource db {
  provider = "postgresql"
}
model notes {
  text String @id
}
model pairs {
  a Int
  b Int
  @@id([a, b])
}`;

const folder = scratchFolder();
const load = createRequire(join(folder, "package.json"));
const postgres = usePostgres();
let PrismaClient;
let apart;

beforeAll(async () => {
  const packages = ["prisma", "@prisma/client", "@prisma/adapter-pg"];
  install(folder, ...packages.map((name) => `${name}@${VERSION}`));
  writeFileSync(join(folder, "schema.prisma"), SCHEMA);
  // Generating a client needs neither the schema engine nor a check for updates.
  const env = {
    ...process.env,
    PRISMA_SCHEMA_ENGINE_BINARY: "/bin/false",
    CHECKPOINT_DISABLE: "1",
  };
  execFileSync("npx", ["prisma", "generate"], { cwd: folder, env, stdio: "pipe" });
  ({ PrismaClient } = await import(join(folder, "client/client.ts")));
  ({ apart } = await importBlock("docs/postgres.md", "prisma-apart.js"));
}, 600_000);

const unextended = (pool) =>
  new PrismaClient({ adapter: new (load("@prisma/adapter-pg").PrismaPg)(pool) });

const connect = (pool) => unextended(pool).$extends(apart);

function create(pool) {
  const on = (db) => ({
    add: async (text) => db.notes.create({ data: { text } }),
    raw: async (text) => db.$executeRawUnsafe(text),
    transaction: (body) => db.$transaction((tx) => body(on(tx))),
  });
  return on(connect(pool));
}

// The adapter takes a pool only of the copy of pg that it loads itself.
const opened = { ...postgres, open: () => postgres.open({}, load("pg")) };
testOrm(create, opened);
testForms(connect, opened, {
  create: (db, text) => db.notes.create({ data: { text } }),
  createMany: (db, text) => db.notes.createMany({ data: [{ text }] }),
  raw: (db, text) => db.$executeRaw`INSERT INTO notes VALUES (${text})`,
  batch: (db, text) => db.$transaction([db.notes.create({ data: { text } })]),
  interactive: (db, text) => db.$transaction((tx) => tx.notes.create({ data: { text } })),
});

test.each(["findUnique", "findUniqueOrThrow"])(
  "the manual's set-up keeps the %s of two requests apart",
  async (method) => {
    const { pool, db, add } = postgres.open({ max: 2 }, load("pg"));
    await add("stored");
    const find = (client, text) => client.notes[method]({ where: { text } });
    const settled = async (finds) =>
      (await Promise.allSettled(finds)).map(
        ({ status, value }) => value?.text ?? (status === "rejected" || value),
      );
    async function outcomes(client) {
      const contexts = [withTimeout(background(), 0), background()];
      const cut = await settled(contexts.map((ctx) => run(ctx, () => find(client, "stored"))));
      const undo = new Error("undo");
      let seen;
      async function body(ctx) {
        await add("uncommitted");
        seen = await settled(
          [ctx, background()].map((one) => run(one, () => find(client, "uncommitted"))),
        );
        throw undo;
      }
      expect(await failure(db.transaction(body))).toBe(undo);
      return [cut[1], ...seen.map((text) => text === "uncommitted")];
    }
    expect(await outcomes(connect(contextPool(pool)))).toEqual(["stored", true, false]);
    expect(await outcomes(unextended(contextPool(pool)))).toEqual([true, true, true]);
  },
);

test("that set-up takes a compound key, and a batch of calls", async () => {
  await postgres
    .admin()
    .query("CREATE TABLE pairs (a int, b int); INSERT INTO pairs VALUES (1, 2)");
  const client = connect(contextPool(opened.open().pool));
  const find = () => client.pairs.findUnique({ where: { a_b: { a: 1, b: 2 } } });
  expect([await find(), ...(await client.$transaction([find(), find()]))]).toEqual(
    Array(3).fill({ a: 1, b: 2 }),
  );
});
