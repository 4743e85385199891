name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        stage: [lint, oldest, newest, between, package, peers]
    # The script takes its peers from Debian's packages. Ubuntu has Chromium only as a snap.
    container:
      image: node:20-bookworm
      options: --init
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          # A test installs the package from this checkout's git URL.
          fetch-depth: 0
      - uses: actions/setup-go@v5
        if: matrix.stage == 'peers'
        with:
          go-version: "1.26"
          cache: false
      - run: git config --global --add safe.directory '*'
      - run: .ci/run ${{ matrix.stage }}
