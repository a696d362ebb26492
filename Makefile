PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all lint bench calibrate gpu-check on-cuda docs

demo: $(VENV)/.with-plot
	$(BIN)/jaxmlmc run european_call --rmse 0.01

test: $(VENV)/.with-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not slow" $(ARGS)

test-slow: $(VENV)/.with-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m slow $(ARGS)

test-all: test test-slow

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# otbenchmark asks for NumPy 1, which JAX cannot use, so it cannot be part of the extra. It runs with NumPy 2.
bench: $(VENV)/.with-bench
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps otbenchmark
	$(BIN)/python -m benchmarks $(ARGS)

calibrate: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks.calibration $(ARGS)

gpu-check:
	$(MAKE) on-cuda VENV=.venv-gpu

on-cuda: $(VENV)/.with-gpu
	$(BIN)/python -m benchmarks.gpu
	if JAX_PLATFORMS=cuda $(BIN)/python -c "import jax; jax.devices()" 2>/dev/null; then \
	  XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m pytest -q; tests=$$?; \
	  XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m benchmarks && \
	  JAX_PLATFORMS=cpu $(BIN)/python -m benchmarks && exit $$tests; \
	else echo "No GPU was found, so nothing was run on one."; fi

docs: $(VENV)/.with-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
