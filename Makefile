PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-long lint drill drill-fleet drill-guard bench

demo: .venv/installed
	$(BIN)/streamreach demo rover

test: .venv/installed-test
	$(BIN)/streamreach compile
	$(BIN)/pytest -n 3 --dist worksteal -m "not long"

test-long: .venv/installed-test
	$(BIN)/streamreach compile
	$(BIN)/pytest -n 3 --dist worksteal -m long

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

drill: .venv/installed-test
	$(BIN)/python -m tests.drills.faults

drill-fleet: .venv/installed-test
	$(BIN)/python -m tests.drills.fleet

drill-guard: .venv/installed-test
	$(BIN)/python -m tests.drills.lasting

bench: .venv/installed-test
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test,lint]'
	touch $@ .venv/installed
