PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := build/lowest
# Between them, these tests use every library that delaycc declares.
CORE_TESTS := tests/engine/test_internals.py tests/engine/test_compiling.py \
	tests/model/test_history.py tests/codegen/test_codegen.py tests/stages/test_reference.py \
	tests/printing/test_typesetting.py tests/output/test_pickle.py tests/output/test_report.py \
	tests/output/test_edited_files.py tests/analysis/test_sweep_workers.py \
	tests/analysis/test_sweep_files.py tests/model/test_data_files.py

.PHONY: demo test test-slow test-lowest lint docs bench

demo: $(VENV)/.base
	$(BIN)/delaycc reduce gene

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n auto -m slow

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest -q -n auto $(CORE_TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/versions.txt
	$(LOWEST)/bin/pip install --quiet -r $(LOWEST)/versions.txt --editable . \
		hypothesis pytest pytest-xdist
	touch $@

$(VENV)/.docs: $(VENV)/.base
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.bench: $(VENV)/.base
	$(BIN)/pip install --quiet --editable ".[bench,sweep]"
	touch $@
