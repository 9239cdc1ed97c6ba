PYTHON ?= python3
BIN := .venv/bin
# Some environments below are installed without bytecode. If Python could not write it either, each of
# Ray's processes would compile all that it imports, and a busy machine would fail the tests' waits.
unexport PYTHONDONTWRITEBYTECODE

# Two processes already fill two cores, and BLAS's threads would only spin beside them.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --dist loadfile

.PHONY: demo test test-cluster test-lowest accuracy lint bench bench-quick pictures wheel-check

demo: .venv/.installed
	$(BIN)/raykern demo

test: .venv/.test-installed
	$(PYTEST) -n 2 -m "not cluster and not accuracy"

# Three processes, since these tests often wait.
test-cluster: .venv/.test-installed .venv/clients/.installed
	$(PYTEST) -n 3 -m cluster $$(grep -rl --include='test_*.py' mark.cluster tests)

accuracy: .venv/.test-installed
	$(PYTEST) -n 2 -m accuracy

# What depends most on the libraries' versions.
test-lowest: .venv/lowest/.test-installed
	.venv/lowest/bin/python -m pytest -q -m "not cluster and not accuracy" \
		tests/files tests/columns tests/store tests/test_released.py tests/cli/test_real_files.py \
		tests/serving/test_bodies.py tests/parallel/test_loop_cache.py \
		tests/estimators/test_every_estimator.py

lint: .venv/.test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

DATA ?= .
MNIST ?= $(DATA)/mnist.npz
bench: .venv/.dev-installed
	$(BIN)/python -m jobs.benchmarks --mnist $(MNIST) --data $(DATA) --write docs

bench-quick: .venv/.dev-installed
	$(BIN)/python -m jobs.benchmarks --quick

pictures: .venv/.test-installed
	$(BIN)/python docs/pictures.py

# The wheel and the checkout share their compiled loops here.
wheel-check test-lowest .venv/lowest/.installed: export NUMBA_CACHE_DIR = $(CURDIR)/.venv/lowest/numba

wheel-check .venv/lowest/.installed: pyproject.toml | .venv/bin/python
	.ci/wheel $(BIN)/python .venv/lowest
	touch .venv/lowest/.installed

.venv/lowest/.test-installed: .venv/lowest/.installed
	$(@D)/bin/python -m pip install --quiet --no-compile --constraint $(@D)/pins.txt \
		--editable '.[plot]' hypothesis 'moto[server]' polars pytest pytest-timeout
	touch $@

# KServe pins other versions than raykern may have, so the clients live apart.
.venv/clients/.installed: | .venv/bin/python
	$(BIN)/python -m venv .venv/clients
	.venv/clients/bin/python -m pip install --quiet --no-compile 'kserve==0.21.*' 'tritonclient[http]==2.75.*'
	touch $@

.venv/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "raykern needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | .venv/bin/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test-installed: pyproject.toml | .venv/bin/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@

.venv/.dev-installed: pyproject.toml | .venv/bin/python
	$(BIN)/python -m pip install --quiet --editable '.[test,bench]'
	touch $@ .venv/.test-installed
