# The error detail, which ships in the package.
version: v2
clean: true
inputs:
  - directory: proto
    paths:
      - proto/connectrpc_context
plugins:
  - local: protoc-gen-es
    out: src/gen
    opt:
      - target=ts
      - import_extension=js
