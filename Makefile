PYTHON ?= python3
BIN := .venv/bin

OLDEST_TORCH := 2.5.1
CORE_TESTS := tests/optimizer tests/losses tests/prox tests/solvers tests/problems \
	tests/test_checkpoint_format.py tests/test_schedules.py tests/test_theory.py \
	$(addprefix tests/stacks/test_,compile.py distributed.py meta_device.py mixed_precision.py)

.PHONY: mnist test test-trainers test-oldest lint docs gallery benchmark gpu

mnist: .venv/.mnist-installed
	$(BIN)/hibsa mnist $(ARGS)

test: .venv/.dev-installed
	$(BIN)/pytest -n 2 --dist loadgroup --ignore tests/trainers $(ARGS)

# The slow tests of outside trainers.
test-trainers: .venv/.dev-installed
	$(BIN)/pytest -n 2 --dist loadgroup tests/trainers $(ARGS)

# The core on the oldest supported torch. Pass PYTHON=python3.10 for the oldest Python too.
test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/pytest -n 2 --dist loadgroup $(CORE_TESTS) $(ARGS)

.venv-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet torch==$(OLDEST_TORCH) --editable ".[core-test]"
	touch $@

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev-installed
	$(BIN)/mkdocs build --strict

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
