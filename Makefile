PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
OLDEST ?= .venv-oldest
TESTS ?= -n 2

.PHONY: demo test test-all test-oldest lint docs notebooks wheel install

demo: $(READY)
	$(BIN)/hybrida compare experiment=lorenz96

test: $(READY)
	$(BIN)/pytest -q -n 2

test-all: $(READY)
	$(BIN)/pytest -q -n 2 -m ""

test-oldest: $(OLDEST)/.ready
	CONDA_PREFIX=$(abspath $(OLDEST)) $(OLDEST)/bin/python -m pytest -q $(TESTS)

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

# torch comes from conda-forge, which has a build without CUDA's gigabytes.
$(OLDEST)/.ready: pyproject.toml tests/oldest.py
	test -x $(OLDEST)/bin/pip || micromamba create -q -y -p $(abspath $(OLDEST)) -c conda-forge \
		python=3.11 pip "pytorch-cpu=$$($(PYTHON) tests/oldest.py | sed -n 's/^torch==//p').0"
	$(OLDEST)/bin/pip install -q $$($(PYTHON) tests/oldest.py) -e . \
		hypothesis ipykernel nbclient pytest pytest-xdist
	touch $@
