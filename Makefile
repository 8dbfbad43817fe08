PYTHON ?= python3
DEVICE ?= auto
BIN := .venv/bin
# A file stays on one worker, so that its fixtures are made once.
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: bytecode demo test test-slow lint docs reproduce bench faults

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/.installed: .venv/.base
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@

# Starts afresh each time; the same command would otherwise resume the finished run.
demo: .venv/.base
	rm -rf outputs/demo
	$(BIN)/fdp-train experiment=demo seed=0 device=$(DEVICE) output_dir=outputs/demo

# Where Python is told to write none, each process that a test starts would compile the source anew.
bytecode: .venv/.installed
	$(BIN)/python -m compileall -q fdp_torch training tests

test: bytecode
	$(PYTEST) -m "not slow"

test-slow: bytecode
	$(PYTEST) -m slow

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: .venv/.installed
	$(BIN)/zensical build --clean --strict

reproduce: .venv/.installed
	$(BIN)/python -m scripts.reproduce

bench: .venv/.installed
	$(BIN)/python -m scripts.bench --device $(DEVICE)

faults: .venv/.installed
	$(BIN)/python -m scripts.fault_table
