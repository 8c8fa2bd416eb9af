PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Two workers fill two cores, and BLAS threads that spin beside them slow both.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

.PHONY: demo test test-slow lint bench

demo: $(VENV)/.plot
	$(BIN)/python -m lmjax.demo $(SCAN)

test: $(VENV)/.test
	$(PYTEST) --dist worksteal -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) --dist worksteal -m slow $(TESTS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that a target installs only what it needs.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
