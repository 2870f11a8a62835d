# Each target sets up what it needs in $(VENV). Python 3.11 or later and make are enough.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test examples lint bench dev clean

demo: $(VENV)/.installed
	$(BIN)/jaxsens demo

test: dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 $(ARGS)

examples:
	$(MAKE) test ARGS="-m example $(ARGS)"

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: dev
	$(BIN)/python benchmarks/run.py $(ARGS)

dev: $(VENV)/.installed-dev

clean:
	rm -rf .venv .venv-newest dist .*_cache

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
