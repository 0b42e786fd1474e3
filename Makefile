PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: demo test test-all lint docs notebooks wheel install

demo: $(READY)
	$(BIN)/hybrida compare experiment=lorenz96

test: $(READY)
	$(BIN)/pytest -q -n 2

test-all: $(READY)
	$(BIN)/pytest -q -n 2 -m ""

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/mkdocs build --strict

notebooks: $(READY)
	$(BIN)/pytest -q -n 2 -m "" tests/test_notebooks.py

wheel: $(READY)
	$(BIN)/pytest -q -m "" tests/test_package.py

install: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -c constraints.txt torch==2.13.0 -e ".[dev]"
	touch $@
