PYTHON ?= python3
BIN := .venv/bin
# Some environments below are installed without bytecode. If Python could not write it either, each of
# Ray's processes would compile all that it imports, and a busy machine would fail the tests' waits.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-cluster test-lowest lint bench bench-quick pictures wheel-check

demo: .venv/.installed
	$(BIN)/raykern demo

test: .venv/.test-installed
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not cluster"

test-cluster: .venv/.test-installed .venv/clients/.installed
	$(BIN)/python -m pytest -q -m cluster

# Without the slowest tests, which are of the tuning's statistics, and those that need PyTorch.
# Numba's caches of two versions must not meet.
test-lowest: .venv/lowest/.installed
	NUMBA_CACHE_DIR="$(CURDIR)/.venv/lowest/numba" .venv/lowest/bin/python -m pytest -q -n 2 \
		--dist loadfile -m "not cluster" -k "not torch" --ignore tests/tuning \
		--ignore tests/linalg/test_torch_device.py --ignore tests/parallel/test_nodes.py

lint: .venv/.test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

MNIST ?= mnist.npz
DATA ?= .
bench: .venv/.bench-installed
	$(BIN)/python -m jobs.benchmarks --mnist $(MNIST) --data $(DATA) --write docs

bench-quick: .venv/.bench-installed
	$(BIN)/python -m jobs.benchmarks --quick

pictures: .venv/.test-installed
	$(BIN)/python docs/pictures.py

wheel-check: .venv/.installed
	.ci/wheel $(BIN)/python

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "raykern needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# KServe pins other versions than raykern may have, so the clients live apart.
.venv/clients/.installed: | .venv/.installed
	$(BIN)/python -m venv .venv/clients
	.venv/clients/bin/python -m pip install --quiet --no-compile 'kserve==0.21.*' 'tritonclient[http]==2.75.*'
	touch $@

.venv/lowest/.installed: pyproject.toml | .venv/.installed
	.ci/lowest $(@D)
	touch $@

.venv/.%-installed: .venv/.installed
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
