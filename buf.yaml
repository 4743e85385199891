version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  ignore_only:
    PACKAGE_VERSION_SUFFIX:
      - proto/google
# proto/released.binpb is the error detail as released. After adding to it, renew the file:
# buf build --path proto/connectrpc_context --exclude-source-info -o proto/released.binpb
breaking:
  use:
    - FILE
