// What a client makes of each transport's errors, as a function. The errors are as they were observed.
import { Code, ConnectError } from "@connectrpc/connect";
import { expect, test } from "vitest";
import { clientErrorOf } from "../../src/errors/client-error.js";

const ofNode = (code, more) => Object.assign(new Error(`failed with ${code}`), { code, ...more });
const wrapped = (cause, code = Code.Internal) => ConnectError.from(cause, code);
const own = (message, code) => new ConnectError(message, code);
const ofServer = (message, code) => new ConnectError(message, code, { date: "today" });
const reset = (name) => `Stream closed with error code NGHTTP2_${name}`;
const codesOf = (thrown) =>
  [700, 10].map((leftMs) => Code[ConnectError.from(clientErrorOf(thrown, leftMs)).code]);

test.each([
  ...["ECONNRESET", "EPIPE", "ENOTFOUND", "ERR_STREAM_PREMATURE_CLOSE"].map((code) => ofNode(code)),
  ...["EPROTO", "ERR_SSL_WRONG_VERSION_NUMBER", "CERT_HAS_EXPIRED"].map((c) => wrapped(ofNode(c))),
  ...["DEPTH_ZERO_SELF_SIGNED_CERT", "HPE_INVALID_CONSTANT"].map((code) => wrapped(ofNode(code))),
  wrapped(ofNode("ECONNRESET"), Code.Aborted),
  wrapped(ofNode("ENOENT", { syscall: "connect" })),
  own("socket hang up", Code.Unavailable),
  own("connection closed with code 1006 before the end of the stream", Code.Unavailable),
  own("http/2 stream closed with error code CANCEL (0x8)", Code.Canceled),
  ...["fetch failed", "terminated", "Failed to fetch", "Load failed"].map((t) => new TypeError(t)),
  new TypeError("NetworkError when attempting to fetch resource."),
  new TypeError("error reading a body from connection"),
  ofNode("ConnectionRefused"),
  new Error("Network connection lost."),
  new Error("internal error; reference = 0123abcd"),
])("%s is a broken connection, or the deadline if that has come", (thrown) => {
  expect(codesOf(thrown)).toEqual(["Unavailable", "DeadlineExceeded"]);
});

test.each([
  ...["PROTOCOL_ERROR", "INTERNAL_ERROR", "FLOW_CONTROL_ERROR", "ENHANCE_YOUR_CALM"].map((name) =>
    own(reset(name), Code.Internal),
  ),
  own("protocol error: missing status", Code.Internal),
  "missing trailer",
  ofServer("HTTP 500", Code.Unknown),
  ofServer("HTTP 408", Code.Unknown),
  ofServer("HTTP 504", Code.Unavailable),
  ofServer("upstream request timeout", Code.Unavailable),
])("%s keeps its code, unless the deadline has come", (thrown) => {
  expect(codesOf(thrown)).toEqual([Code[ConnectError.from(thrown).code], "DeadlineExceeded"]);
});

test.each([
  ofServer("the database is down", Code.Unavailable),
  ofServer(reset("INTERNAL_ERROR"), Code.Internal),
  ofServer("read ECONNRESET", Code.Aborted),
  ofServer("fetch failed", Code.Unknown),
  ofServer("upstream request timeout", Code.NotFound),
  Object.assign(own("down", Code.Unavailable), { isWireError: true }),
  ofServer("HTTP 404", Code.Unimplemented),
  wrapped(ofNode("EPIPE"), Code.Unauthenticated),
  ofNode("ENOENT", { syscall: "open" }),
  new TypeError("token is undefined"),
])("%s is left as it is", (thrown) => {
  expect([clientErrorOf(thrown, 700), clientErrorOf(thrown, 10)]).toEqual([thrown, thrown]);
});
