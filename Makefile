PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check

.PHONY: demo test lint install bench boards constraints

demo: $(READY)
	$(BIN)/chargecard demo

test: $(READY)
	$(BIN)/pytest -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# For instance: make bench BENCH="taps idle --quick"
bench: $(READY)
	$(INSTALL) --editable '.[bench]'
	$(BIN)/python -m benchmarks $(BENCH)

# Whether 32-bit and 64-bit ARM have the wheels of every extra.
boards: $(READY)
	$(INSTALL) --constraint constraints.txt --editable '.[bench,pcsc]'
	$(BIN)/python .ci/dependencies.py boards

# Moves every pin to the newest version. Run the tests afterwards.
constraints:
	$(PYTHON) -m venv --clear $(VENV)
	$(INSTALL) --editable '.[dev,pcsc]'
	$(BIN)/python .ci/dependencies.py tested > constraints.txt

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --constraint constraints.txt --editable '.[dev]'
	touch $@
