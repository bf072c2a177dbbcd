# Every target does its own set-up: a virtual environment, the dependencies and the C++ build.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL_SOURCES := $(wildcard robodiff/native/src/*/*)

.PHONY: demo test test-slow test-all test-oldest check-install sanitize lint format docs bench bench-all compiler

demo: $(VENV)/runs
	$(BIN)/robodiff demo balance $(ARGS)

test: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist loadgroup -m "not slow" $(ARGS)

test-slow: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist loadgroup -m slow $(ARGS)

test-all: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist loadgroup $(ARGS)

# The oldest MuJoCo and JAX that we declare, in front of the environment's own, on the tests that lean on them most.
test-oldest: $(VENV)/has-test build/oldest/built
	PYTHONPATH=$(abspath build/oldest) $(BIN)/pytest -n 2 --dist loadgroup -m "not slow" -k "not agree and not hessian" \
	tests/rigid tests/native/test_loading.py tests/mpc/test_plants.py tests/qp/test_batches.py \
	$(addprefix tests/contact/test_,$(addsuffix .py,mechanisms pair_parameters transformations)) $(ARGS)

build/oldest/built: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target build/oldest --group oldest
	touch $@

# ARGS may name the demos to run.
check-install: compiler
	.ci/check-install $(PYTHON) $(ARGS)

# Python itself is not instrumented, so the runtime is preloaded, and leaks at exit are Python's. Output is not
# captured, because a report ends the process before pytest could show it.
sanitize: $(VENV)/has-test build/sanitized/built
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=print_stacktrace=1 $(BIN)/pytest -n 2 --capture=sys \
	--kernels=$$(echo build/sanitized/robodiff/native/_kernels_sanitized*) -k "$(SANITIZED)" $(KERNEL_TESTS) $(ARGS)

KERNEL_TESTS := tests/native/test_memory.py \
	$(addprefix tests/qp/test_,$(addsuffix .py,workspace sparse hard_cases closest_feasible tolerance)) \
	$(addprefix tests/mpc/test_,$(addsuffix .py,controller stagewise recovery)) \
	$(addprefix tests/contact/test_,$(addsuffix .py,simulator shapes hard_cases robots transformations curved_shapes mechanisms)) \
	$(addprefix tests/collision/test_,$(addsuffix .py,large_hulls curved)) tests/contact/test_smooth_geometry.py tests/ik/test_solver.py
# Left out for time: plain JAX, which runs no kernel, and the largest problems.
SANITIZED := not jax and not agree and not hessian and not maros and not 3000

build/sanitized/built: robodiff/native/CMakeLists.txt $(KERNEL_SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target build/sanitized \
	-C cmake.define.ROBODIFF_SANITIZE=ON -C cmake.build-type=RelWithDebInfo -C install.strip=false .
	touch $@

# demos/ and robots/ ship inside the package, so types and imports are checked on a copy laid out like the wheel.
lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(KERNEL_SOURCES)
	rm -rf build/lint/robodiff && mkdir -p build/lint && cp -pR robodiff build/lint && cp -pR demos robots build/lint/robodiff
	cd build/lint && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml robodiff
	cd build/lint && $(abspath $(BIN))/python -S -c "$(LINT_IMPORTS)"

# Without `site`, the editable install cannot put the checkout in front of the copy.
LINT_IMPORTS := import glob, sys; sys.path += glob.glob('$(abspath $(VENV))/lib/*/site-packages'); \
	from importlinter.cli import lint_imports; sys.exit(lint_imports('../../pyproject.toml', no_cache=True))

format: $(VENV)/has-lint
	$(BIN)/ruff check --quiet --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(KERNEL_SOURCES)

# mkdocstrings lays out signatures with the ruff that it finds on the path.
docs: $(VENV)/has-docs
	PATH=$(abspath $(BIN)):$$PATH mkdocs build

bench bench-all: export MUJODICO_PYTHON := $(abspath build/mujodico/bin/python)

bench: $(VENV)/has-peers build/mujodico/built
	$(BIN)/python -m benchmarks $(ARGS)

bench-all: $(VENV)/has-peers build/mujodico/built
	$(BIN)/python -m benchmarks --all

# It follows MuJoCo's versions, so it has an environment of its own.
build/mujodico/built:
	$(PYTHON) -m venv build/mujodico
	build/mujodico/bin/python -m pip install --quiet "mujodico==3.17.*" "mujoco==3.17.*"
	touch $@

compiler:
	@command -v $(firstword $(CXX)) > /dev/null || command -v c++ > /dev/null || { echo "$(NO_COMPILER)" >&2; exit 1; }

NO_COMPILER := robodiff needs a C++17 compiler: apt install g++, dnf install gcc-c++ or xcode-select --install

$(BIN)/python: | compiler
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade "pip>=25.1"

$(VENV)/built: pyproject.toml robodiff/native/CMakeLists.txt $(KERNEL_SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@ $(VENV)/runs

# Only the kernels that this processor uses, which halves the wait.
$(VENV)/runs: pyproject.toml robodiff/native/CMakeLists.txt $(KERNEL_SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -C cmake.define.ROBODIFF_PORTABLE=OFF --editable .
	touch $@

$(VENV)/has-peers: pyproject.toml | $(VENV)/built
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	touch $@

$(VENV)/has-%: pyproject.toml | $(VENV)/built
	$(BIN)/python -m pip install --quiet --group $*
	touch $@
