PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest -n 2 --dist loadgroup

OLDEST_TORCH := 2.5.1
DOC_TOOLS := "mkdocs>=1.6,<2" mkdocs-material "mkdocstrings[python]"
OLDEST_TESTS := $(addprefix tests/,optimizer losses prox solvers problems \
	$(patsubst %,test_%.py,checkpoint_format perturbation schedules theory) \
	$(patsubst %,stacks/test_%.py,compile distributed meta_device mixed_precision))

.PHONY: mnist test test-all test-rest test-oldest lint docs gallery benchmark gpu

mnist: .venv/.mnist-installed
	$(BIN)/hibsa mnist $(ARGS)

test: .venv/.test-installed
	$(BIN)/python $(PYTEST) --core -m "not slow" $(ARGS)

# Also the trainers, other optimizers, several ranks, notebooks and benchmarks.
test-all: test test-rest

test-rest: .venv/.dev-installed
	$(BIN)/python $(PYTEST) -m slow $(ARGS)

# The core on the oldest supported torch. Pass PYTHON=python3.10 for the oldest Python too.
test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/python $(PYTEST) $(OLDEST_TESTS) $(ARGS)

.venv-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet torch==$(OLDEST_TORCH) --editable ".[test]"
	touch $@

lint: .venv/.lint-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.doc-tools
	$(BIN)/mkdocs build --strict

# The docstrings are read without importing the package, so this needs no torch.
.venv/.doc-tools: Makefile | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(DOC_TOOLS)
	touch $@

gallery: .venv/.dev-installed
	$(BIN)/python notebooks/gallery.py $(ARGS)

benchmark: .venv/.mnist-installed
	$(BIN)/python benchmarks/mnist_robust.py $(ARGS)

gpu: .venv/.dev-installed
	$(BIN)/python benchmarks/gpu_report.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/.%-installed
.venv/.%-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
