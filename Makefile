PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
RUNS := $(VENV)/.runs
READY := $(VENV)/.ready
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check

# The tests start many processes, and each would compile the whole project again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long lint install bench boards constraints

demo: $(RUNS)
	$(BIN)/chargecard demo

# These two run every test between them, each once.
test: $(READY)
	$(BIN)/pytest -n 2 -m 'not long'

test-long: $(READY)
	$(BIN)/pytest -n 2 -m long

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

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# chargecard alone, without its extras and the developers' tools.
$(RUNS): pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --constraint constraints.txt --editable .
	touch $@

$(READY): pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --constraint constraints.txt --editable '.[dev]'
	touch $@ $(RUNS)
