name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    env:
      # Stock kind, on the runner's Docker engine.
      SLOTWISE_KIND: docker
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/kind/tools/go.mod
          cache-dependency-path: "**/go.sum"
      - name: Install Rust, and find conda
        run: |
          rustup toolchain install 1.95 --profile minimal --component clippy,rustfmt
          rustup default 1.95
          echo "$CONDA/condabin" >>"$GITHUB_PATH"
      # The tests that cut networks and limit memory need root, and sudo would replace PATH.
      - run: CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER="sudo --preserve-env env PATH=$PATH" make test
