PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal
# With UV=uv, that installs in place of pip.
INSTALL := $(if $(UV),$(UV) pip install --python $(BIN)/python,$(BIN)/python -m pip install)

.PHONY: demo test test-slow sweep smoke lint examples browser docs tutorials bench gpu-check

demo: $(VENV)/.has-plot
	$(BIN)/jaxtree price examples/rainbow.toml --method full-tree --method count-lattice

test: $(VENV)/.has-test
	$(PYTEST) -m 'not slow and not sweep'

test-slow: $(VENV)/.has-test
	$(PYTEST) -m 'slow and not sweep'

sweep: $(VENV)/.has-test
	$(PYTEST) -m sweep

smoke: $(VENV)/.has-test
	$(BIN)/python -m pytest -q --as-shipped tests/smoke.py tests/core/test_cache.py

lint: $(VENV)/.has-test $(VENV)/.has-lint $(VENV)/.has-torch
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# Each example asserts its result, and so does the code in the manual.
examples: $(VENV)/.has-test $(VENV)/.has-torch
	$(PYTEST) tests/manual.py

# The pages that jaxtree writes, in Chromium.
browser: $(VENV)/.has-browser
	$(BIN)/python -m pytest -q tests/browser.py

# The manual as a site, in build/site. To read it: .venv/bin/mkdocs serve
docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Write their output and pictures anew.
tutorials: $(VENV)/.has-test $(VENV)/.has-torch
	for page in README.md docs/tutorials/*.md; do $(BIN)/python tools/cells.py --write $$page || exit; done

# One benchmark: make bench B=boundary
B ?= device
bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/$(B).py

# Some of its cases: make gpu-check CASES="note Asian"
gpu-check: $(VENV)/.has-cuda-compiler
	PYTHONPATH=$(VENV)/cuda $(BIN)/python benchmarks/gpu_check.py $(CASES)

# It stays off the usual path, where JAX would look for a GPU at each start.
$(VENV)/.has-cuda-compiler: $(VENV)/.has-bench
	$(INSTALL) --quiet --upgrade --target $(VENV)/cuda 'nvidia-cuda-nvcc==13.*' \
		jax-cuda13-plugin==$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)')
	touch $@

# By pip, whose settings can point to PyTorch's CPU build. The other one takes gigabytes.
$(VENV)/.has-torch: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile torch==2.13.0
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable '.[$*]'
	touch $@
