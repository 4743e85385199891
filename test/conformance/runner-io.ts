// What the server and the client share: the suite's schema, and the runner's messages.
import { readFileSync } from "node:fs";
import { create, createFileRegistry, fromBinary, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";

const [, , schemaFile, variant] = process.argv;

export const hasInterceptor = variant === "interceptor";
export const registry = createFileRegistry(
  fromBinary(FileDescriptorSetSchema, readFileSync(schemaFile)),
);
export const service = registry.getService("connectrpc.conformance.v1.ConformanceService");
export const schema = (name) => registry.getMessage(`connectrpc.conformance.v1.${name}`);

/** The messages on standard input, each of which follows its length. */
export async function* receive(name) {
  let rest = Buffer.alloc(0);
  for await (const chunk of process.stdin) {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= 4 && rest.length >= 4 + rest.readUInt32BE()) {
      const end = 4 + rest.readUInt32BE();
      yield fromBinary(schema(name), rest.subarray(4, end));
      rest = rest.subarray(end);
    }
  }
}

export function send(name, fields) {
  const bytes = toBinary(schema(name), create(schema(name), fields));
  const length = Buffer.alloc(4);
  length.writeUInt32BE(bytes.length);
  process.stdout.write(Buffer.concat([length, bytes]));
}

export const toList = (entries) =>
  Array.from(entries, ([name, value]) => ({ name, value: [value] }));

export function appendAll(headers, list = []) {
  for (const { name, value } of list) for (const one of value) headers.append(name, one);
  return headers;
}
