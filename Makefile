PYTHON ?= python3
PEERS ?= /var/cache/doqscan-peers
JOBS ?= 1
BIN := .venv/bin
WITH_PEERS := PATH="$(PEERS)/bin:$$PATH:/usr/sbin"
PYTEST = $(BIN)/pytest --numprocesses $(JOBS) --dist loadfile --no-loadscope-reorder
export PEERS JOBS

.PHONY: install demo test test-all test-long lint interop bench reference
.NOTPARALLEL:

install: .venv/installed

demo: .venv/installed
	$(BIN)/doqscan demo

test: .venv/installed-dev
	$(PYTEST)

test-all: test test-long interop

test-long: .venv/installed-dev
	$(PYTEST) -m 'long and not interop'

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

interop: .venv/installed-dev
	tests/interop/install.sh
	tests/packaging.sh
	tests/newest_python.sh
	$(WITH_PEERS) $(PYTEST) -m interop

bench: .venv/installed-dev
	tests/interop/install.sh --bench
	$(WITH_PEERS) $(BIN)/python -m benchmarks $(ONLY)

reference: .venv/installed-dev
	$(BIN)/python -m tests.reference > docs/reference.md.new && mv docs/reference.md.new docs/reference.md

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "doqscan needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch .venv/installed $@
