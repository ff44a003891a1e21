# Each target builds the virtual environment that it needs. For another Python:
#   make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint benchmark install

run: $(VENV)/has-core
	$(BIN)/stackjax solve --out results/paper --overwrite

test: $(VENV)/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

install: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,bench]"
	touch $(VENV)/has-core $(VENV)/has-test $(VENV)/has-bench

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
