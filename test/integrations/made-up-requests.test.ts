// Adapters that call an application with a request and a response that they have made up.
import { configure } from "@codegenie/serverless-express";
import { getRequestId } from "connectrpc-context";
import { contextMiddleware } from "connectrpc-context/node";
import express from "express";
import { fastify } from "fastify";
import { toFetchResponse, toReqRes } from "fetch-to-node";
import serverless from "serverless-http";
import { describe, expect, test } from "vitest";
import { deferred } from "../support/calls.js";

const headers = { "x-request-id": "id", "connect-timeout-ms": "600000", host: "localhost" };
const eventFor = (path) => ({
  version: "2.0",
  rawPath: path,
  rawQueryString: "",
  headers,
  requestContext: { http: { method: "GET", path, sourceIp: "127.0.0.1" } },
});
const onLambda = (adapt) => async (app, path) => {
  const { statusCode, body } = await adapt(app)(eventFor(path), {});
  return [statusCode, body];
};

const ADAPTERS = {
  "@codegenie/serverless-express": onLambda((app) => configure({ app })),
  "serverless-http": onLambda(serverless),
  async "fetch-to-node"(app, path) {
    const { req, res } = toReqRes(new Request(`http://localhost${path}`, { headers }));
    app(req, res);
    const response = await toFetchResponse(res);
    return [response.status, await response.text()];
  },
  async "Fastify's inject"(app, url) {
    const outer = fastify().all("/*", ({ raw }, reply) => void app(raw, reply.hijack().raw));
    const { statusCode, body } = await outer.inject({ url, headers });
    return [statusCode, body];
  },
};

async function route({ url }, res) {
  await null;
  res.statusCode = Number(url.slice(1));
  res.end(res.statusCode === 204 ? undefined : (getRequestId() ?? "id"));
}

describe.each(Object.keys(ADAPTERS))("under %s", (name) => {
  // Express changes the prototypes of the objects, which those of the other two do not survive.
  const appWith = (around) =>
    name.includes("serverless")
      ? express().use(around, route)
      : (req, res) => around(req, res, () => route(req, res));

  test.each([
    [200, "ok"],
    [204, "ok"],
    [404, "not_found"],
  ])("a %d is as without the middleware, and is recorded as %s", async (httpStatus, code) => {
    const record = deferred();
    const answerWith = (around) => ADAPTERS[name](appWith(around), `/${httpStatus}`);
    const alone = await answerWith((_req, _res, next) => next());
    expect(await answerWith(contextMiddleware({ onCallEnd: record.resolve }))).toEqual(alone);
    expect(await record).toMatchObject({ code, httpStatus, endReason: "completed" });
  });
});
