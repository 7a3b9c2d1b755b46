# Every target makes the virtual environment first, if it is missing.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
# Or each of the many processes would compile JAX's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-exhaustive test-versions lint docs wheel bench paper experiments

demo: .venv/has-package
	$(BIN)/python -m experiments.field.water_column

test: .venv/has-test
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m "slow and not exhaustive"

test-exhaustive: .venv/has-test
	$(PYTEST) -m exhaustive

test-versions: | $(BIN)/python
	.ci/versions

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports --no-logo

docs: .venv/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

wheel: .venv/has-package
	.ci/wheel

experiments: .venv/has-bench
	for name in estimators barriers geometry real_geometry composed recover curves sampling field speed.precision speed.surfaces speed.geometry speed.real_geometry speed.long_lived speed.first_calls pages; do $(BIN)/python -m experiments.$$name || exit; done

paper: .venv/has-package
	$(BIN)/python -m experiments.paper

bench: .venv/has-bench
	$(BIN)/python -m experiments.speed.bench

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxmh needs Python 3.11 or newer: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e '.[$*]'
	@touch $@ .venv/has-package
