PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --dist loadfile
WITHOUT_KERNEL := JAXQUAD_NATIVE=0 JAXQUAD_EXPECTED_BACKEND=jax
LEFT_OUT := and not exhaustive
LEFT_OUT_WITHOUT_KERNEL := and not slow
KERNEL := $(wildcard jaxquad/_native/*.h jaxquad/_native/*.cc)
# Where there is an NVIDIA GPU, the tests and the notebooks get a JAX that finds it.
CUDA := $(if $(shell nvidia-smi --list-gpus 2> /dev/null | grep '^GPU'),$(VENV)/.cuda)

.PHONY: demo test test-more test-all test-slow test-without-kernel test-optimized test-as-shipped gpu-counts sanitize lint docs notebooks bench

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev $(CUDA)
	$(PYTEST) -m "not slow" $(ARGS)

# The slow tests; some again without the compiled kernel; and some as XLA optimizes for users.
test-more: test-slow test-as-shipped test-without-kernel test-optimized

# Also what CI has no time for. It takes about an hour on two cores, with an empty cache.
test-all:
	$(MAKE) test test-more LEFT_OUT= LEFT_OUT_WITHOUT_KERNEL=

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not as_shipped $(LEFT_OUT)" $(ARGS)

# What users run: the kernel, with all of XLA's optimizations.
test-as-shipped: $(VENV)/.dev
	JAXQUAD_TEST_OPTIMIZED=1 $(PYTEST) -m "as_shipped $(LEFT_OUT)" $(ARGS)

test-without-kernel: $(VENV)/.dev
	$(WITHOUT_KERNEL) $(PYTEST) -m "both_paths and not optimized $(LEFT_OUT_WITHOUT_KERNEL)" $(ARGS)

test-optimized: $(VENV)/.dev
	$(WITHOUT_KERNEL) JAXQUAD_TEST_OPTIMIZED=1 $(PYTEST) --dist load -m "optimized $(LEFT_OUT)" $(ARGS)

# Compiles each kind of layer for an H100, which need not be there, and bounds what it would ask.
gpu-counts: $(VENV)/.gpu-counts
	$(VENV)/gpu-counts/bin/python -m benchmarks.gpu_counts $(ARGS)

# The kernel's tests under the address and undefined-behaviour sanitizers, on a copy of the tree.
sanitize: $(VENV)/.dev
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r jaxquad tests benchmarks conftest.py hatch_build.py pyproject.toml build/sanitize
	$(BIN)/python build/sanitize/hatch_build.py -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
	cd build/sanitize && PYTHONPATH=. ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0 JAXQUAD_EXPECTED_BACKEND=native \
	  LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  $(abspath $(BIN))/python -m pytest $(addprefix tests/test_,native.py convex.py cone.py minimize.py separation.py) $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)

# Builds the manual into build/site.
docs: export NO_MKDOCS_2_WARNING = 1
docs: $(VENV)/.docs
	$(BIN)/python -m mkdocs build --strict $(ARGS)

# Runs the notebooks at a small size. `ARGS=--save` runs them in full and keeps the outputs.
notebooks: $(VENV)/.notebooks $(CUDA)
	$(BIN)/python notebooks/execute.py $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/.core: pyproject.toml hatch_build.py $(KERNEL)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# By name, pip reads the extra from what is installed, and builds nothing again.
$(VENV)/.dev $(VENV)/.docs $(VENV)/.notebooks $(VENV)/.bench $(VENV)/.cuda: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet "jaxquad[$*]"
	touch $@

# An environment apart: with the plugin and no driver, JAX would warn in every other program.
$(VENV)/.gpu-counts: $(VENV)/.core
	$(PYTHON) -m venv $(VENV)/gpu-counts
	$(VENV)/gpu-counts/bin/python -m pip install --quiet --editable ".[gpu-counts]"
	touch $@
