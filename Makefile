# Each target sets up what it needs, given Python 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest -n 2 --dist worksteal
# Python compiles the modules that are used, and keeps them. pip would take long to compile all.
export PIP_COMPILE := 0
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long test-devices test-hardware test-install test-accelerators lint docs notebooks
.PHONY: test-versions test-oldest-jax test-newest-jax
.PHONY: bench bench-speed bench-quality bench-accelerators

demo: .venv/.run
	$(BIN)/python -m ceopt_jax truss

test: .venv/.dev
	$(BIN)/python $(PYTEST) -m "not slow and not notebooks and not devices"

# ONLY narrows this, as pytest's -k does.
test-long: .venv/.dev
	$(BIN)/python $(PYTEST) -m "(slow or notebooks) and not devices" -k "$(ONLY)"

test-devices: .venv/.dev
	JAX_NUM_CPU_DEVICES=4 $(BIN)/python $(PYTEST) -m devices

# On the device that JAX finds. It installs nothing, so that it can use a machine's own JAX.
test-hardware:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m pytest --any-device -n auto --maxprocesses 8 \
		tests/hardware/test_on_the_device.py

# SELECT=core narrows this to the core tests.
SELECT ?= not slow and not notebooks
test-versions:
	$(MAKE) --jobs 2 --output-sync test-oldest-jax test-newest-jax

test-oldest-jax:
	.ci/test-version 0.7.2 "$(SELECT)"

test-newest-jax:
	.ci/test-version newest "$(SELECT)"

test-install: .venv/.dev
	.ci/test-install $(BIN)/python

test-accelerators:
	PYTHON=$(PYTHON) .ci/accelerators check

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

notebooks: .venv/.dev
	PATH=$(abspath $(BIN)):$$PATH $(BIN)/python notebooks/refresh.py

bench: bench-speed bench-quality bench-accelerators
	for part in batch guess growth coverage noise hard; do $(BIN)/python -m bench.least_squares $$part; done
	for part in published batches; do $(BIN)/python -m bench.local $$part; done
	$(BIN)/python -m bench.tuning
	$(BIN)/python -m bench.tuning --tuner ours-wide tpe-wide --budget 256
	$(BIN)/python -m bench.fronts
	$(BIN)/python -m bench.planning
	$(BIN)/python -m bench.examples

# On an accelerator: make bench-speed EXTRAS=bench,cuda (or cuda13, or tpu).
EXTRAS ?= bench
bench-speed: .venv/.run
	$(BIN)/python -m pip install --quiet -e ".[$(EXTRAS)]"
	$(BIN)/python -m bench.speed

bench-quality: .venv/.run
	$(BIN)/python -m pip install --quiet -e ".[$(EXTRAS)]"
	$(BIN)/python -m bench.quality

bench-accelerators:
	PYTHON=$(PYTHON) .ci/accelerators gpu
	PYTHON=$(PYTHON) .ci/accelerators solves
	PYTHON=$(PYTHON) .ci/accelerators compiling
	PYTHON=$(PYTHON) .ci/accelerators tpu

.venv/.run: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.dev: .venv/.run
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@
