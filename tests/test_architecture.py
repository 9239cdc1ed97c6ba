import ast
import subprocess
import sys
from pathlib import Path

import pytest

import raykern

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
