PYTHON ?= python3
BIN := .venv/bin

.PHONY: mnist test lint

mnist: .venv/.mnist-installed
	$(BIN)/hibsa mnist $(ARGS)

test: .venv/.dev-installed
	$(BIN)/pytest -n 2 --dist loadgroup $(ARGS)

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/.%-installed
.venv/.%-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
