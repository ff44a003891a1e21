# Each target builds the virtual environment that it needs. For another Python:
#   make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CUDA := $(abspath $(VENV))/cuda

.PHONY: run test test-quick test-optimised lint benchmark install cuda-compiler figures

run: $(VENV)/has-core
	$(BIN)/stackjax solve --out results/paper --overwrite

# With SLOW=yes, as in CI, the tests that are marked slow run too.
test: $(VENV)/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(if $(SLOW),,-m "not slow") $(ARGS)

# The known answers, the readers and the rules of the package. For one room: make test ARGS=tests/studies
test-quick:
	$(MAKE) test ARGS="tests/solvers/test_solve.py tests/numerics tests/files tests/project/test_package.py"

# The other tests skip XLA's optimisation, but users run with it.
test-optimised: $(VENV)/has-test
	STACKJAX_TEST_OPTIMISED=1 $(BIN)/pytest tests/solvers/test_solve.py tests/solvers/test_gradients.py tests/solvers/test_batches.py \
		-k "known_answers or forward_mode or (central_differences and plain) or (one_network and sparse)"

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/has-bench
	STACKJAX_CUDA=$(CUDA) PATH="$$PATH:$(CUDA)/nvidia/cu13/bin" $(BIN)/python -m benchmarks $(ARGS)

figures: $(VENV)/has-core
	$(BIN)/python docs/figures.py

# XLA's GPU compiler, for the benchmark section gpu. It needs no GPU, and is kept apart from the environment.
cuda-compiler: $(VENV)/has-bench
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(CUDA) \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version $(if $(shell command -v ptxas),,nvidia-cuda-nvcc)

install: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,bench]" $(PINS)
	touch $(VENV)/has-core $(VENV)/has-test $(VENV)/has-bench

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
