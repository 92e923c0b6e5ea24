PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Nothing is compiled when it is installed, so without bytecode every process would compile JAX.
unexport PYTHONDONTWRITEBYTECODE

# XLA's compiler spends much of its time in malloc. Other C libraries ignore these.
MALLOC = hugetlb=1 tcache_count=1000 mxfast=0 top_pad=67108864 mmap_threshold=33554432
test test-slow test-subset: export GLIBC_TUNABLES = $(shell echo $(MALLOC:%=glibc.malloc.%) | tr ' ' :)

.PHONY: demo test test-slow test-subset lint format docs bench gpu-check gpu-rehearsal

demo: $(VENV)/installed
	$(BIN)/python -m experiments.demo

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

# What is likeliest to differ between versions of Python and JAX.
test-subset: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -m "not slow" jaxrisk tests/programs tests/test_bad_input.py \
		tests/fitting tests/engines/test_scale.py tests/risk/test_report.py

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

format: $(VENV)/installed-lint
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.scripts
	$(BIN)/python -m benchmarks.first_calls
	$(BIN)/python -m benchmarks
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.inference
	$(BIN)/python -m benchmarks.tail
	$(BIN)/python -m benchmarks.tied
	$(BIN)/python -m benchmarks.many_models

# The CUDA plugin would greet every other program with a warning, so it has its own environment.
gpu-check:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/installed-gpu-check
	$(VENV)-gpu/bin/python -m benchmarks.gpu $(JOBS)

gpu-rehearsal: $(VENV)/installed-test
	$(BIN)/python -m benchmarks.gpu.run --rehearsal $(JOBS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Python compiles modules as it imports them, which is quicker than pip compiling them all.
$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e ".[$*]"
	touch $@
