PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Python compiles the modules that it imports far sooner than pip compiles them all. It must be
# allowed to keep the bytecode, or every start would compile torch again.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/pip install --quiet --no-compile

# TORCH is what `pip install` is given for torch: `make TORCH="torch --index-url ADDRESS"`.
# The environment keeps that build until another is named.
ifneq ($(TORCH),)
ifneq ($(TORCH),$(shell cat $(READY) 2>/dev/null))
.PHONY: $(READY)
endif
endif
WANTED := $(foreach word,$(or $(TORCH),torch==2.13.0),'$(word)')

.PHONY: install demo test lint docs lowest

# The import leaves bytecode for a later Python that may not write any.
install: $(READY)
	$(BIN)/python -c "import scpf_torch.api, scpf_torch.cli.run, scpf_torch.report.figures"

# Torch goes in first, so that nothing else chooses a build for it.
$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(if $(TORCH),rm -f $@ && $(BIN)/pip uninstall --quiet --quiet --yes torch)
	$(BIN)/pip show --quiet torch 2>/dev/null || $(INSTALL) $(WANTED)
	$(INSTALL) --editable ".[dev]"
	$(if $(TORCH),echo $(WANTED) >$@,touch $@)

demo: $(READY)
	$(BIN)/scpf demo --out out/demo --overwrite

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lowest:
	$(PYTHON) .ci/lowest.py .venv-lowest $(if $(TORCH),--torch "$(TORCH)")
