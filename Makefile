PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXAMPLES := $(filter-out examples/published.py,$(wildcard examples/*.py))

.PHONY: demo test test-slow lint examples bench

demo: $(VENV)/.has-plot
	$(BIN)/jaxtree price examples/rainbow.toml --method full-tree --method count-lattice

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m 'not slow'

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# Each example asserts its result, and so does the code in the manual.
examples: $(VENV)/.has-test
	set -e; for example in $(EXAMPLES); do echo "$$example"; $(BIN)/python $$example; done
	$(BIN)/python -m pytest -q -n 2 tests/manual.py

# One benchmark: make bench B=boundary
B ?= device
bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/$(B).py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
