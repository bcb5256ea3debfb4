# Each target installs what it needs.

# Public RDB files to test the reader against. Those tests are skipped where the folder is absent.
export SLOTWISE_RDB_SAMPLES ?= $(abspath ../shared/rdb)

SHELL_SCRIPTS = $(shell git grep -lE '^\#!.*(bash|/sh)')

.PHONY: build demo local test lint test-node test-clients test-kubernetes soak bench bench-node bench-operator peers valkey

build:
	cargo build --release --locked

demo: peers
	e2e/demo

local: peers
	cargo build --release --locked -p slotwise-node
	scripts/local

test: lint test-node test-clients test-kubernetes

lint: peers
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	shellcheck $(SHELL_SCRIPTS)

test-node: peers valkey
	cargo test --workspace --locked

test-clients: peers
	e2e/clients/run

test-kubernetes: peers
	e2e/run

soak: peers valkey
	SLOTWISE_SOAK=1 cargo test --release --workspace --locked
	e2e/run --soak

bench: bench-node bench-operator

bench-node: valkey
	scripts/install-peers --bench
	cargo build --release --locked -p slotwise-node -p slotwise-bench
	target/release/slotwise-bench $(ONLY)

bench-operator: peers
	e2e/run --bench

peers:
	scripts/install-peers

valkey:
	scripts/install-servers valkey
