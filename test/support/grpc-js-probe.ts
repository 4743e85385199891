import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { StringValueSchema } from "@bufbuild/protobuf/wkt";
import { KINDS } from "./calls.js";

// On the wire, each message of the probe service is a StringValue.
const encode = ({ text }) =>
  Buffer.from(toBinary(StringValueSchema, create(StringValueSchema, { value: text })));
const decode = (bytes) => ({ text: fromBinary(StringValueSchema, bytes).value });

/** The probe service, as grpc-js defines one. */
export const PROBE = Object.fromEntries(
  [...KINDS, "get", "put"].map((kind) => [
    kind,
    {
      path: `/probe.v1.ProbeService/${kind[0].toUpperCase()}${kind.slice(1)}`,
      requestStream: kind === "clientStream" || kind === "bidi",
      responseStream: kind === "serverStream" || kind === "bidi",
      requestSerialize: encode,
      requestDeserialize: decode,
      responseSerialize: encode,
      responseDeserialize: decode,
    },
  ]),
);
