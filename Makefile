PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test lint bench reproduce

demo: $(INSTALLED)-test
	$(BIN)/torchhawkes fit

test: $(INSTALLED)-test
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(INSTALLED)-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=kernels $(BIN)/lint-imports

bench: $(INSTALLED)-bench
	$(BIN)/python -m experiments.benchmarks

reproduce: $(INSTALLED)-test
	$(BIN)/python -m experiments.reproduce

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra.
$(INSTALLED)-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
