# Each target installs what it needs.

# Public RDB files to test the reader against. Those tests are skipped where the folder is absent.
export SLOTWISE_RDB_SAMPLES ?= $(abspath ../shared/rdb)

SHELL_SCRIPTS = $(shell git grep -lE '^\#!.*(bash|/sh)')

.PHONY: build demo local test lint test-node test-clients test-kubernetes soak fuzz bench bench-node bench-operator peers valkey buckets

build: require-rust
	cargo build --release --locked

demo: require-rust require-kubernetes peers
	e2e/demo

local: require-rust peers
	cargo build --release --locked -p slotwise-node
	scripts/local

test: require-rust require-clients require-kubernetes lint test-node test-clients test-kubernetes

lint: peers
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --all-features --locked -- -D warnings
	shellcheck $(SHELL_SCRIPTS)

test-node: peers valkey buckets
	cargo test --workspace --locked

test-clients: peers
	e2e/clients/run

test-kubernetes: peers
	e2e/run

soak: require-rust require-kubernetes peers valkey buckets
	scripts/soak
	e2e/run --soak
	e2e/run --upgrade

fuzz: require-rust
	fuzz/run

bench: require-rust require-kubernetes bench-node bench-operator

bench-node: valkey
	scripts/install-peers --bench
	cargo build --release --locked -p slotwise-node -p slotwise-bench
	target/release/slotwise-bench $(ONLY)

bench-operator: peers
	e2e/run --bench

require-%:
	@scripts/require $*

peers:
	scripts/install-peers

valkey:
	scripts/install-servers valkey

buckets:
	scripts/install-servers minio azurite
