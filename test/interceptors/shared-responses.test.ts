import { createServerInterceptor } from "connectrpc-context";
import { describe, expect, test } from "vitest";
import { call, collect, deferred, everyKind, streamOf, WIRES } from "../support/calls.js";
import { hop } from "../support/servers.js";

/** The response headers of a call that is sent with the request ID `id`. */
async function headersOf(client, kind, id) {
  const header = deferred();
  await call(client, kind, { headers: { "x-request-id": id }, onHeader: header.resolve });
  return await header;
}

const idsOf = async (client, kind, ids) =>
  (await Promise.all(ids.map((id) => headersOf(client, kind, id)))).map((header) =>
    header.get("x-request-id"),
  );

describe.each(WIRES)("on %s", (wire) => {
  /** Holds three calls, and answers them and all later ones with the response of the first. */
  function coalescing() {
    const all = deferred();
    let count = 0;
    let shared;
    return (next) => async (req) => {
      shared ??= next(req).then(async (res) => {
        if (!res.stream) return res;
        const messages = await collect(res.message);
        return { ...res, message: { [Symbol.asyncIterator]: () => streamOf(...messages) } };
      });
      if (++count === 3) shared.then(all.resolve);
      return await all;
    };
  }

  test.each([
    ["unary", 0],
    ["unary", 2],
    ["serverStream", 0],
  ])("callers of %s that share a response with %d cookies get their own IDs", async (kind, n) => {
    const work = ({ responseHeader }) => {
      for (let i = 0; i < n; i++) responseHeader.append("set-cookie", `c${i}=1`);
    };
    const interceptors = [createServerInterceptor(), coalescing()];
    const { plain } = await hop(everyKind(work), { wire, interceptors });
    expect(await idsOf(plain, kind, ["a", "b", "c"])).toEqual(["a", "b", "c"]);
    expect(await idsOf(plain, kind, ["d", "e", "f"])).toEqual(["d", "e", "f"]);
  });

  test("a cache's own headers are left as they were", async () => {
    const header = new Headers({ "x-cache": "hit" });
    const cache = (next) => async (req) => {
      const res = await next(req);
      header.set("content-type", res.header.get("content-type"));
      return Object.freeze({ ...res, header });
    };
    const interceptors = [createServerInterceptor(), cache];
    const { plain } = await hop(everyKind(String), { wire, interceptors });
    const got = await headersOf(plain, "unary", "a");
    expect([got.get("x-cache"), got.get("x-request-id")]).toEqual(["hit", "a"]);
    expect([...header.keys()]).toEqual(["content-type", "x-cache"]);
  });

  test.each(["unary", "serverStream"])("%s has the cookies that it has alone", async (kind) => {
    const work = ({ responseHeader }) => {
      for (const cookie of ["a=1", "b=2"]) responseHeader.append("set-cookie", cookie);
    };
    const cookiesWith = async (...interceptors) => {
      const { plain } = await hop(everyKind(work), { wire, interceptors });
      return (await headersOf(plain, kind, "a")).getSetCookie();
    };
    const alone = await cookiesWith();
    expect(alone).not.toEqual([]);
    expect(await cookiesWith(createServerInterceptor())).toEqual(alone);
  });
});
