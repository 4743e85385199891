import { Console } from "node:console";
import { Writable } from "node:stream";
import { background, getLogger, withLogger, withRequestId } from "connectrpc-context";
import pino from "pino";
import { describe, expect, test } from "vitest";
import winston from "winston";
import { codeOf, everyKind } from "../support/calls.js";
import { hop } from "../support/servers.js";

const winstonWith = (format) => (stream) =>
  winston.createLogger({
    format,
    level: "debug",
    transports: new winston.transports.Stream({ stream }),
  });
const LOGGERS = {
  pino: (stream) => pino({ level: "trace" }, stream),
  winston: winstonWith(winston.format.json()),
  "winston's simple format": winstonWith(
    winston.format.combine(winston.format.splat(), winston.format.simple()),
  ),
  console: (stream) => new Console(stream),
};

function capture(create) {
  const lines = [];
  const write = (chunk, _, done) => lines.push(...`${chunk}`.trimEnd().split("\n")) && done();
  return { lines, logger: create(new Writable({ write })) };
}

describe.each(Object.entries(LOGGERS))("%s", (_, create) => {
  test("gets a readable line with the IDs from a handler, and one for its crash", async () => {
    const { lines, logger } = capture(create);
    const work = () => {
      getLogger().child({ step: 2 }).warn({ item: "50%s\nforged" }, "reserving");
      throw new RangeError("out of shelves");
    };
    const { plain } = await hop(everyKind(work), { server: { logger } });
    expect(await codeOf(plain.unary({}, { headers: { "x-request-id": "%s" } }))).toBe("Internal");
    await expect.poll(() => lines).toHaveLength(2);
    const parts = [
      ["reserving", '"step":2', '"item":"50%s\\nforged"'],
      ["call ended", '"code":"internal"', "RangeError: out of shelves\\n    at "],
    ];
    lines.forEach((line, index) => {
      for (const part of [...parts[index], '"requestId":"%s"', '"traceId"'])
        expect(line).toContain(part);
    });
  });

  test("takes a message alone, an error, and every level of pino's, through withLogger", async () => {
    const { lines, logger } = capture(create);
    const ctx = withLogger(withRequestId(background(), "id"), logger);
    const log = getLogger(withLogger(ctx, getLogger(ctx)));
    log.info("100% plain");
    log.fatal(new RangeError("broken"), "giving up");
    await expect.poll(() => lines).toHaveLength(2);
    expect(lines[0]).toContain("100% plain");
    expect(lines[1]).toMatch(/giving up.*RangeError: broken|RangeError: broken.*giving up/);
    for (const line of lines) expect(line).toContain('"requestId":"id"');
    log.trace({ big: 12345n }, "detail");
    await expect.poll(() => lines.slice(2).join(" ")).toMatch(/detail.*12345|12345.*detail/);
  });
});

test("a winston logger keeps its own style and methods", async () => {
  const { lines, logger } = capture(LOGGERS.winston);
  const log = getLogger(withLogger(withRequestId(background(), "id"), logger));
  log.info("first", { a: 1 });
  log.verbose("second");
  await expect
    .poll(() => lines.map((line) => JSON.parse(line)))
    .toEqual([
      { level: "info", message: "first", a: 1, requestId: "id" },
      { level: "verbose", message: "second", requestId: "id" },
    ]);
});
