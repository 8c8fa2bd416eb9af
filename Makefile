PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LMJAX_SHARED ?= ../shared
export CUDA_VENV ?= .venv-cuda
# Installs packages for the interpreter that is its argument.
INSTALL ?= $(1) -m pip install --quiet
# Two workers fill two cores, and BLAS threads that spin beside them slow both.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

.PHONY: demo test test-slow lint docs figures bench bench-cuda

demo: $(VENV)/.plot
	$(BIN)/python -m lmjax.demo $(SCAN)

test: $(VENV)/.test
	$(PYTEST) --dist worksteal -m "not slow"

# The GPU's compilers exist for Linux alone, and their tests skip without them.
test-slow: $(VENV)/.test $(if $(filter Linux,$(shell uname)),$(CUDA_VENV)/.cuda)
	$(PYTEST) --dist worksteal -m slow $(TESTS)

# Ruff's cache does not notice that a module has moved, which changes the order of imports.
lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/manual

figures: $(VENV)/.test
	ln -sf $(abspath $(LMJAX_SHARED))/data/classic/Theoph.csv docs/figures
	cd docs/figures && for page in $$(grep -l savefig ../*.md); do \
	  sed -n '/^```python/,/^```$$/{/^```/!p;}' $$page | $(abspath $(BIN))/python - || exit 1; done

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(RECORD) $(ONLY)

bench-cuda: $(CUDA_VENV)/.cuda
	JAX_PLATFORMS=cpu $(CUDA_VENV)/bin/python -m benchmarks $(RECORD) gpu_plans.compiling

$(CUDA_VENV)/.cuda: pyproject.toml | $(CUDA_VENV)/bin/python
	$(call INSTALL,$(CUDA_VENV)/bin/python) --editable . "jax[cuda12]" optimistix psutil
	touch $@

$(BIN)/python $(CUDA_VENV)/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

# A stamp for each extra, so that a target installs only what it needs.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(call INSTALL,$(BIN)/python) --editable ".[$*]"
	touch $@
