PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --dist loadfile
KERNEL := $(wildcard jaxquad/_native/*.h jaxquad/_native/*.cc)

.PHONY: demo test test-more test-slow sanitize lint notebooks bench

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) --dist load -m slow $(ARGS)

# Some of the tests again without the compiled kernel, a few with all of XLA's optimizations.
test-more: export JAXQUAD_NATIVE = 0
test-more: export JAXQUAD_EXPECTED_BACKEND = jax
test-more: $(VENV)/.dev
	$(PYTEST) -m "both_paths and not optimized" $(ARGS)
	JAXQUAD_TEST_OPTIMIZED=1 $(PYTEST) --dist load -m "optimized and not slow" $(ARGS)

# The kernel's tests under the address and undefined-behaviour sanitizers, on a copy of the tree.
sanitize: $(VENV)/.dev
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r jaxquad tests conftest.py hatch_build.py pyproject.toml build/sanitize
	$(BIN)/python build/sanitize/hatch_build.py -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
	cd build/sanitize && PYTHONPATH=. ASAN_OPTIONS=detect_leaks=0 JAXQUAD_EXPECTED_BACKEND=native \
	  LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  $(abspath $(BIN))/python -m pytest -m "not slow" tests/test_native.py $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)

# Runs the notebooks at a small size. `ARGS=--save` runs them in full and keeps the outputs.
notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/execute.py $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/.core: pyproject.toml hatch_build.py $(KERNEL)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.notebooks $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
