PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# Many tests start a Python of their own, which would compile the package again each time.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 \
	$(BIN)/python -m pytest -q -n 2 --dist worksteal
SOURCES := pyproject.toml constraints.txt hatch_build.py cbwlc_torch/oracles/neural/kernel.c

.PHONY: run test test-slow lint wheel-check slurm-test bench-tools

run: .venv/.installed
	$(BIN)/cbwlc train $(ARGS)

test: .venv/.installed-dev
	bash .ci/postgres
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: .venv/.installed-dev .venv/proxy .venv/schemathesis
	$(PYTEST) -m slow $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: .venv/.installed-dev
	bash .ci/wheel-check

slurm-test: .venv/.installed-dev
	bash .ci/slurm-test

bench-tools: .venv/.installed-bench

# LiteLLM's proxy holds several libraries at older versions, so it has a folder of its own.
# It is older than the library that the other tests use: 1.115's proxy extra did not resolve.
.venv/proxy: | $(BIN)/python
	$(INSTALL) --no-compile --upgrade --target $@.partial 'litellm[proxy]>=1.108,<1.109'
	mv $@.partial $@

# It comes with a pytest plugin and its own Hypothesis, which the other tests should not get.
.venv/schemathesis: | $(BIN)/python
	$(INSTALL) --no-compile --upgrade --target $@.partial 'schemathesis>=4.32,<4.33'
	mv $@.partial $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: $(SOURCES) | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.installed-%: $(SOURCES) | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	@touch $@ .venv/.installed
