import type { Attributes } from "@opentelemetry/api";
import { type CallInfo, methodName } from "../../call/telemetry.js";

export const SCHEMA_URL = "https://opentelemetry.io/schemas/1.45.0";

export const SCOPE = "connectrpc-context";

/** On a server, the other codes are the caller's doing. On a client, every code is an error. */
const SERVER_ERRORS = new Set([
  "unknown",
  "deadline_exceeded",
  "unimplemented",
  "internal",
  "unavailable",
  "data_loss",
]);

/** What a sampler may decide by. */
export function startAttributes({ protocol, method, url, peer }: CallInfo): Attributes {
  const { address, port } = serverOf(url);
  const attributes: Attributes = {
    "rpc.system.name": protocol === "grpc" ? "grpc" : "connectrpc",
    "rpc.method": methodName(method),
    "server.address": address,
    "server.port": port,
  };
  if (peer) {
    attributes["network.peer.address"] = peer.address;
    attributes["network.peer.port"] = peer.port;
  }
  return attributes;
}

/** The status, and `error.type` if it counts as an error on this side. */
export function statusAttributes({ side, protocol }: CallInfo, code: string): Attributes {
  const grpcName = code === "canceled" ? "CANCELLED" : code.toUpperCase();
  const status = protocol === "grpc" || code === "ok" ? grpcName : code;
  const failed = side === "server" ? SERVER_ERRORS.has(code) : code !== "ok";
  return failed
    ? { "rpc.status_code": status, "error.type": status }
    : { "rpc.status_code": status };
}

/** A server's address comes from the caller's Host header, and would let callers add series. */
export function metricAttributes(
  info: CallInfo,
  start: Attributes,
  status: Attributes,
): Attributes {
  if (info.side === "client") return { ...start, ...status };
  return {
    "rpc.system.name": start["rpc.system.name"],
    "rpc.method": start["rpc.method"],
    ...status,
  };
}

/** The server of a client's call, as gRPC names a channel's target. */
export function targetOf(start: Attributes): string {
  const address = start["server.address"] as string | undefined;
  // A browser's URL may be relative.
  if (address === undefined) return "other";
  return `dns:///${address.includes(":") ? `[${address}]` : address}:${start["server.port"]}`;
}

const AUTHORITY = /^(?:http|ws)(s?):\/\/(?:[^/?#]*@)?(?:\[([^\]]+)\]|([^/?#:]+))(?::(\d+))?/i;

function serverOf(url: string): { address?: string; port?: number } {
  const [found, secure, ipv6, host, port] = AUTHORITY.exec(url) ?? [];
  if (!found) return {};
  return { address: ipv6 ?? host, port: Number(port ?? (secure ? 443 : 80)) };
}
