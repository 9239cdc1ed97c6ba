import ast
import subprocess
import sys
from pathlib import Path

import pytest

import raykern
from tests.support import outside_environment

LAYERS = "tables store kernels solvers search clustering transport multiscale runtime estimators"
LAYERS = [*LAYERS.split(), "serving", "cli"]
SOURCES = sorted(Path(raykern.__file__).parent.glob("*/*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")


def test_imports_run_one_way_and_only_two_packages_know_ray():
    for path in SOURCES:
        layer = path.parent.name
        for top, *rest in imports(path):
            assert top != "ray" or layer in ("runtime", "serving"), path
            if top == "raykern" and rest:
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), path


@pytest.mark.parametrize(
    ("code", "absent"),
    [("from raykern import *", "ray"), ("import raykern.cli.app", "numpy")],
)
def test_heavy_imports_wait_until_they_are_needed(code, absent):
    check = f"{code}; import sys; sys.exit({absent!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_the_first_run_says_that_it_compiles_and_the_second_does_not(tmp_path):
    code = "import raykern; raykern.linear_assignment([[1.0, 2.0], [3.0, 1.0]])"
    said = [
        subprocess.run(
            [sys.executable, "-c", code],
            env=outside_environment(NUMBA_CACHE_DIR=str(tmp_path)),
            capture_output=True,
            text=True,
            check=True,
        ).stderr.count("compiling")
        for _ in range(2)
    ]
    assert said == [1, 0]


def test_without_a_folder_for_the_cache_every_run_compiles_and_says_so():
    code = (
        "from numba.core.caching import CacheImpl; CacheImpl._locator_classes = []; "
        "import raykern; print(raykern.linear_assignment([[3.0, 2.0], [1.0, 3.0]])[1])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, "NUMBA_CACHE_DIR" in done.stderr) == ("[1 0]\n", True)
