# Each target builds the virtual environment that it needs. For another Python:
#   make test PYTHON=python3.13 VENV=.venv313
# For an NVIDIA GPU, add the major version of CUDA:
#   make test CUDA=13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CUDA_COMPILER := $(abspath $(VENV))/cuda
ifneq ($(filter 12 13,$(CUDA)),)
GPU := $(VENV)/has-cuda$(CUDA)
else ifeq ($(origin CUDA),command line)
$(error CUDA must be 12 or 13)
endif

.PHONY: run test test-quick test-optimised lint benchmark install cuda-compiler figures docs

run: $(VENV)/has-core $(GPU)
	$(BIN)/stackjax solve --out results/paper --overwrite

# With SLOW=yes, as in CI, the tests that are marked slow run too.
test: $(VENV)/has-test $(GPU)
	PATH="$$PATH:$(CUDA_COMPILER)/nvidia/cu13/bin" $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder --durations 15 $(if $(SLOW),,-m "not slow") $(ARGS)

# The known answers, the readers and the rules of the package. For one room: make test ARGS=tests/studies
test-quick:
	$(MAKE) test ARGS="tests/solvers/test_solve.py tests/numerics tests/files tests/project/test_package.py"

# The other tests skip XLA's optimisation, but users run with it.
test-optimised: $(VENV)/has-test $(GPU)
	STACKJAX_TEST_OPTIMISED=1 $(BIN)/pytest tests/solvers/test_solve.py tests/solvers/test_gradients.py tests/solvers/test_batches.py \
		tests/agreement/test_forms.py -k "known_answers or forward_mode or (central_differences and plain) or (one_network and sparse)"

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/has-bench $(VENV)/has-peers $(GPU)
	STACKJAX_CUDA=$(CUDA_COMPILER) PATH="$$PATH:$(CUDA_COMPILER)/nvidia/cu13/bin" $(BIN)/python -m benchmarks $(ARGS)

docs: $(VENV)/has-docs
	$(BIN)/python -m docs.site
	$(BIN)/python -m zensical build --strict --clean

figures: $(VENV)/has-core
	$(BIN)/python docs/figures.py

# XLA's GPU compiler, for the benchmark section gpu. It needs no GPU, and is kept apart from the environment.
cuda-compiler: $(VENV)/has-bench
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(CUDA_COMPILER) \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version $(if $(shell command -v ptxas),,nvidia-cuda-nvcc)

install: $(GPU) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,bench,docs,peers]" $(PINS)
	touch $(VENV)/has-docs $(VENV)/has-core $(VENV)/has-test $(VENV)/has-bench $(VENV)/has-peers

$(VENV)/has-%: pyproject.toml $(wildcard stackjax/solvers/fused/kernel/*) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
