PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Goes in front of whatever starts Ray, such as scripts/without-network.
WRAP ?=

.PHONY: install demo test lint test-cluster faults

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@

$(VENV)/.runnable: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

demo: $(VENV)/.runnable
	$(WRAP) $(BIN)/lfgibbs demo

test: install
	$(WRAP) $(BIN)/python -m pytest -q

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs root, sshd, ssh, rsync and ip. Its hosts are network namespaces with no route out.
test-cluster: install
	scripts/without-network $(BIN)/python -m pytest -q -m cluster

faults: install
	$(WRAP) $(BIN)/python scripts/faults.py --kills 50
