PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Goes in front of whatever starts Ray, such as scripts/without-network.
WRAP ?=
OLDEST ?= $(VENV)/oldest
OLDEST_PYTHON ?= python3.11
# Arguments for pytest, such as a folder of tests.
TESTS ?=
PARALLEL ?= --numprocesses 2 --dist loadfile

.PHONY: install demo docs test test-all lint test-cluster install-oldest test-oldest faults

install: $(VENV)/.installed
	$(BIN)/python cluster/pin_versions.py
	$(BIN)/python -m compileall -q lfgibbs_ray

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
	$(WRAP) $(BIN)/python -m pytest -q $(PARALLEL) $(TESTS)

# Also the tests marked slow.
test-all: install
	$(WRAP) $(BIN)/python -m pytest -q -m "not cluster" $(PARALLEL) $(TESTS)

$(VENV)/.documented: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

# Writes site/index.html.
docs: $(VENV)/.documented
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs root, sshd, ssh, rsync and ip. Its hosts are network namespaces with no route out.
test-cluster: install
	scripts/without-network $(BIN)/python -m pytest -q -m cluster

# Every direct dependency at its lower bound. The tools of the tests are as new as those allow.
install-oldest:
	$(OLDEST_PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet uv
	$(OLDEST)/bin/uv pip compile --quiet --python $(OLDEST) --resolution lowest-direct --no-deps \
		--extra s3 --extra files pyproject.toml > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/uv pip install --quiet --compile-bytecode --python $(OLDEST) -c $(OLDEST)/bounds.txt --editable ".[test]"

test-oldest: install-oldest
	$(WRAP) $(OLDEST)/bin/python -m pytest -q $(PARALLEL) $(TESTS)

faults: install
	$(WRAP) $(BIN)/python scripts/faults.py --kills 300 --per-run 38
