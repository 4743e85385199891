# The error detail and the status that carries it, which ship in the package.
version: v2
clean: true
inputs:
  - directory: proto
    paths:
      - proto/connectrpc_context
      - proto/google
plugins:
  - local: protoc-gen-es
    out: src/gen
    opt:
      - target=ts
      - import_extension=js
