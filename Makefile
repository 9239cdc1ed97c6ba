PYTHON ?= python3
BIN := .venv/bin
# Some environments below are installed without bytecode. If Python could not write it either, each of
# Ray's processes would compile all that it imports, and a busy machine would fail the tests' waits.
unexport PYTHONDONTWRITEBYTECODE

# Two processes already fill two cores, and BLAS's threads would only spin beside them.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --dist loadfile

.PHONY: azurite demo test test-cluster test-lowest accuracy lint bench bench-quick pictures wheel-check

demo: .venv/.installed
	$(BIN)/raykern demo

test: .venv/.test-installed
	$(PYTEST) -n 2 -m "not cluster and not accuracy"

# The autoscaler's tests come first, since they mostly wait, and the others can use that time.
test-cluster: .venv/.test-installed .venv/clients/.installed
	$(PYTEST) -n 2 --no-loadscope-reorder -m cluster tests/parallel/test_jobs.py \
		$$(grep -rl --include='test_*.py' --exclude=test_jobs.py mark.cluster tests | sort)

accuracy: .venv/.test-installed
	$(PYTEST) -n 2 -m accuracy

# What depends most on the libraries' versions.
test-lowest: .venv/lowest/.test-installed
	.venv/lowest/bin/python -m pytest -q -m "not cluster and not accuracy" \
		tests/files tests/columns tests/store tests/test_released.py tests/cli/test_real_files.py \
		tests/serving/test_bodies.py tests/parallel/test_loop_cache.py \
		tests/estimators/test_every_estimator.py
	.venv/lowest/bin/python -m pytest -q -m cluster tests/parallel/test_pools.py \
		tests/parallel/test_embedded.py tests/serving/test_config.py -k "not SIGINT"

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

wheel-check .venv/lowest/.installed: pyproject.toml | $(BIN)/uv
	.ci/wheel $(BIN) .venv/lowest
	touch .venv/lowest/.installed

.venv/lowest/.test-installed: .venv/lowest/.installed
	$(BIN)/uv pip install --quiet --python $(@D) --constraint $(@D)/pins.txt \
		--editable '.[plot]' hypothesis 'moto[server]' polars pytest pytest-timeout
	touch $@

# Azure's own emulator, without which the tests of Azure Blob are skipped.
azurite: | .venv/bin/python
	npm install --silent --no-audit --no-fund --prefix .venv/azurite azurite@3

# KServe pins other versions than raykern may have, so the clients live apart.
.venv/clients/.installed: | $(BIN)/uv
	$(BIN)/python -m venv --without-pip $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) 'kserve==0.21.*' 'tritonclient[http]==2.75.*'
	touch $@

$(BIN)/uv: | .venv/bin/python
	$(BIN)/python -m pip install --quiet uv

.venv/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "raykern needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | .venv/bin/python
	$(BIN)/python -m pip install --quiet --editable . 'ray<2.62'
	touch $@

.venv/.test-installed: pyproject.toml | .venv/bin/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@

# uv is several times as fast as pip, but only pip's own settings can name a CPU build of PyTorch.
.venv/.dev-installed: pyproject.toml | $(BIN)/uv
	$(BIN)/python -m pip install --quiet --no-compile --no-deps $$(grep -o 'torch==[0-9.]*' $<)
	$(BIN)/uv pip install --quiet --python .venv --editable '.[test,bench]'
	touch $@ .venv/.test-installed
