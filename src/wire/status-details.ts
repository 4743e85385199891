// Connect keeps its own codec for this trailer private.
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { anyPack } from "@bufbuild/protobuf/wkt";
import type { ConnectError } from "@connectrpc/connect";
import { StatusSchema } from "../gen/google/rpc/status_pb.js";

export const STATUS_DETAILS = "grpc-status-details-bin";

export function formatDetails({ code, rawMessage, details }: ConnectError): Uint8Array {
  const packed = details.map((detail) =>
    "desc" in detail
      ? anyPack(detail.desc, create(detail.desc, detail.value))
      : { typeUrl: `type.googleapis.com/${detail.type}`, value: detail.value },
  );
  return toBinary(
    StatusSchema,
    create(StatusSchema, { code, message: rawMessage, details: packed }),
  );
}

/** A malformed trailer has no details. */
export function parseDetails(bytes: Uint8Array): ConnectError["details"] {
  try {
    return fromBinary(StatusSchema, bytes).details.map(({ typeUrl, value }) => ({
      type: typeUrl.slice(typeUrl.lastIndexOf("/") + 1),
      value,
    }));
  } catch {
    return [];
  }
}
