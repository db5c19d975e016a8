PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: install demo test lint reference

install: $(READY)

# Torch goes in first, so that nothing else chooses a build for it.
$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/scpf demo --out out/demo --overwrite

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --quiet

reference: $(READY)
	$(BIN)/python -m tests.reference

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
