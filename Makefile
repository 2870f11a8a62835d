# Each target sets up what it needs in $(VENV). Python 3.11 or later and make are enough.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test reference accuracy oldest examples docs lint bench gpu-plan gpu-check dev clean

demo: $(VENV)/.installed
	$(BIN)/jaxsens demo

test: dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 $(ARGS)

# The tests against reference values, with the compiler options and slices that users get.
reference:
	JAXSENS_TEST_AS_FOR_USERS=1 $(MAKE) test ARGS="tests/analysis/test_reference.py $(ARGS)"

# The accuracy tests with narrower vectors, whose sums round differently.
ISA ?= AVX2
accuracy:
	JAXSENS_TEST_AS_FOR_USERS=1 XLA_FLAGS=--xla_cpu_max_isa=$(ISA) $(MAKE) test ARGS="-m 'accuracy and not example' $(ARGS)"

# The README and the reference tests, with each dependency at its declared minimum.
oldest: .venv-oldest/.installed
	.venv-oldest/bin/pytest -m "" tests/analysis/test_*reference.py \
		"tests/project/test_docs.py::test_page[README.md]" $(ARGS)

.venv-oldest/.installed: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/constraints.txt \
		--editable ".[all]" pytest pytest-timeout "pytest-xdist>=3.8"
	touch $@

examples:
	$(MAKE) test ARGS="-m example $(ARGS)"

# The worked studies run as the site is built, with a cache of their own.
docs: $(VENV)/.installed-docs
	rm -rf site build/doctrees
	JAX_PLATFORMS=cpu JAXSENS_CACHE="$(CURDIR)/build/cache" $(BIN)/sphinx-build --fail-on-warning --quiet \
		--conf-dir docs/_site --doctree-dir build/doctrees . site

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: dev
	$(BIN)/python benchmarks/run.py $(ARGS)

# JAX for CUDA takes 3 GB, so it gets an environment of its own. No GPU is needed.
gpu-plan: .venv-gpu/.installed
	.venv-gpu/bin/python benchmarks/gpu_plan.py $(ARGS)

# On a machine with an NVIDIA GPU: its draws against the CPU's, and its times.
gpu-check: .venv-gpu/.installed
	.venv-gpu/bin/python benchmarks/gpu_check.py $(ARGS)

.venv-gpu/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable . "jax[cuda13]==0.10.2" threadpoolctl
	touch $@

dev: $(VENV)/.installed-dev

clean:
	rm -rf .venv .venv-newest .venv-oldest .venv-gpu build dist site .*_cache

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed
