# The services of the examples, tests and benchmarks.
version: v2
clean: true
inputs:
  - directory: proto
    exclude_paths:
      - proto/connectrpc_context
      - proto/google
plugins:
  - local: protoc-gen-es
    out: gen
    opt:
      - target=ts
      - import_extension=js
