version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
breaking:
  use:
    - FILE
  # Only the error detail ships; the services of the examples and tests may change.
  ignore:
    - proto/probe
    - proto/shop
