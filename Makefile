PG_CONFIG ?= pg_config

# PG=18 stands for the PG_CONFIG of that major version, which is fetched if need be.
ifneq ($(PG),)
override PG_CONFIG := $(or $(shell scripts/get-postgres '$(PG)'),$(error could not get PostgreSQL $(PG)))
endif

# These reach the scripts through the environment, unexpanded, so any file name is safe.
override DIR := $(value DIR)
override DATA := $(value DATA)
override ROWS := $(value ROWS)
override T := $(value T)
override POINTS := $(value POINTS)
override SEED := $(value SEED)
export PG_CONFIG DESTDIR DIR DATA ROWS T POINTS SEED

.NOTPARALLEL:
.PHONY: help setup demo psql install test bench bench-layout bench-quality bench-rebalance lint
.PHONY: all package release test-pg-upgrade test-orms demo-shards bench-shards

all: setup ## build the extension
	@scripts/cargo-extension build

help: ## list these commands
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/make \1\t\2/p' Makefile | expand -t 22

setup: ## install the missing system packages; the commands below do this themselves
	@scripts/setup

demo: setup ## pack a directory tree and keep a layout of it, on a throw-away server (DIR=/usr/share)
	@scripts/with-postgres scripts/demo/run

demo-shards: setup ## spread a table over three throw-away shards
	@scripts/with-postgres scripts/demo/shards

psql: setup ## open psql on the demo's data (DIR=/usr/share)
	@scripts/with-postgres scripts/demo/run --prompt

install: setup ## build and install into the PostgreSQL that PG_CONFIG names (DESTDIR=)
	@scripts/install

package: setup ## make a .deb and a tarball in target/package (PG=15 to 18)
	@scripts/package

release: ## record the install script of the version in Cargo.toml, which must be new
	@scripts/install-script --record

test-pg-upgrade: setup ## take a layout through pg_upgrade from 15 to 18
	@tests/pg_upgrade/run

test-orms: setup ## run Django and Active Record on a converted table
	@scripts/with-postgres tests/orms/run

test: setup ## run the tests (T=filter for some SQL tests only, DATA=dir to add the real trees, POINTS= for more crashes)
	@scripts/setup --test
	$(if $(T),,cargo test --locked -p sbp-core)
	$(if $(T),,cargo test --locked -p sbp-tests --test house)
	scripts/with-postgres cargo test --locked -p sbp-tests --test suite -- "$$T"
ifneq ($(DATA),)
	DATA="$$(realpath -- "$$DATA")" scripts/with-postgres \
		cargo test --locked -p sbp-tests --test data -- --nocapture --test-threads 1 "$$T"
endif

bench: setup ## time each call beside a scan (ROWS='1000000 10000000', DATA=dir to add a real tree, T=rows|map|paths)
	@scripts/with-postgres cargo run --quiet --locked -p sbp-tests --bin bench -- speed

bench-layout: setup ## time a layout beside the plain table (ROWS=1000000, DATA=dir, T=queries|many|writes|moves|partitions|memory)
	@scripts/with-postgres cargo run --quiet --locked -p sbp-tests --bin bench -- layout

bench-quality: setup ## compare packings with the published results in DATA=dir
	@test -f "$$DATA/targets.csv" || { echo 'sbp: set DATA to a directory that holds targets.csv' >&2; exit 1; }
	@scripts/with-postgres cargo run --quiet --locked -p sbp-tests --bin bench -- quality

bench-rebalance: setup ## grow the trees in DATA=dir, and compare ways to rebalance them
	@test -d "$$DATA/trees" || { echo 'sbp: set DATA to a directory that holds trees/' >&2; exit 1; }
	@scripts/with-postgres cargo run --quiet --locked --config profile.dev.package.sbp-tests.opt-level=1 \
		-p sbp-tests --bin bench -- rebalance

bench-shards: setup ## time moves and subtree queries over four shards, beside hashing
	@scripts/with-postgres cargo run --quiet --locked -p sbp-tests --bin bench -- shards

lint: ## run rustfmt, clippy, shellcheck and ruff
	@scripts/setup --lint
	cargo fmt --all --check
	scripts/cargo-extension clippy --all-targets -- -D warnings
	cargo clippy --locked --workspace --exclude sbp --all-targets -- -D warnings
	grep -rlZ '^#!/usr/bin/env bash' scripts tests .ci | xargs -0 shellcheck -x
	scripts/ruff check --quiet tests/orms
	scripts/ruff format --quiet --check tests/orms
