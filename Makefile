PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PROJECTS := pyproject.toml $(wildcard plugins/*/pyproject.toml)

.PHONY: bench test test-quick test-jax test-gpu docs test-oldest lint history versus dev clean

bench: $(VENV)/.run
	$(BIN)/negfbench bench

test: dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

test-quick: dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --quick $(ARGS)

# The tests of devices, with real JAX on the processor.
test-jax: dev
	$(BIN)/python -m pip install --quiet --editable '.[jax]'
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 tests/devices --libraries jax $(ARGS)

# The same on a GPU. LIBRARIES=torch leaves the others out, and EXTRAS= keeps the builds that you have installed.
LIBRARIES ?= torch,jax,cupy
EXTRAS ?= gpu
test-gpu: dev
	$(if $(EXTRAS),$(BIN)/python -m pip install --quiet --editable '.[$(EXTRAS)]')
	$(BIN)/python -m pytest tests/devices --libraries $(LIBRARIES) --gpu $(ARGS)

docs: dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

# The same tests, with every dependency at its declared minimum.
test-oldest:
	mkdir -p build
	$(PYTHON) tools/oldest_pins.py > build/oldest.txt
	$(MAKE) test VENV=build/oldest PINS='--constraint build/oldest.txt'

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ARGS is a git range, and any options. Without one, asv times the current commit.
history: dev
	$(BIN)/negfbench history $(ARGS)

# The pull-request gate: every plugin of the working tree against itself as of BASE.
versus: $(VENV)/.run
	$(BIN)/python tools/gate.py '$(or $(BASE),HEAD)' $(ARGS)

dev: $(VENV)/.dev

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "negfbench needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: $(PROJECTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(PROJECTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable '.[dev]'
	touch $@ $(VENV)/.run
