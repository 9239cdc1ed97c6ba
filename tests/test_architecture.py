import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import raykern
from tests.support import FIXED_FLAGS

LAYERS = [
    "files",
    "columns",
    "store",
    "parallel",
    "data",
    "kernels",
    "linalg",
    "search",
    "clustering",
    "gp",
    "tuning",
    "calibration",
    "multiscale",
    "transport",
    "sampling",
    "models",
    "estimators",
    "serving",
    "cli",
]
ROOT = Path(raykern.__file__).parent
SOURCES = {path.relative_to(ROOT): ast.parse(path.read_text()) for path in ROOT.glob("*/**/*.py")}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way_and_only_two_packages_know_ray():
    assert {path.parts[0] for path in SOURCES} == set(LAYERS)
    for path, tree in SOURCES.items():
        layer = path.parts[0]
        for top, *rest in imports(tree):
            assert top != "ray" or layer == "serving" or path.parts[:2] == ("parallel", "ray"), path
            if top == "raykern" and rest != ["__version__"]:
                used = rest[0] if rest and rest[0] in LAYERS else "estimators"
                assert LAYERS.index(used) <= LAYERS.index(layer), path


def test_the_command_and_the_server_touch_no_private_attribute():
    def is_private(name):
        return re.match("_[a-z]", name)

    for path, tree in SOURCES.items():
        for node in ast.walk(tree) if path.parts[0] in ("cli", "serving") else ():
            place = f"{path}, line {getattr(node, 'lineno', 0)}"
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                # Serve has no public way to read its own address.
                assert ast.unparse(node.value) in ("self", "context"), place
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert not (node.value.isidentifier() and is_private(node.value)), place
            elif isinstance(node, ast.alias):
                assert not is_private(node.name), place


def test_estimators_are_flat():
    for name in raykern.__all__:
        bases = getattr(getattr(raykern, name), "__mro__", [None])[1:]
        assert {c.__name__ for c in bases if c.__module__.startswith("raykern")} <= {"FittedMixin"}


@pytest.mark.parametrize(
    ("code", "absent"),
    [("from raykern import *", "ray"), ("import raykern.cli.app", "numpy")],
)
def test_heavy_imports_wait_until_they_are_needed(code, absent):
    check = f"{code}; import sys; sys.exit({absent!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


COMMANDS = """
import sys
from raykern.cli.app import main

for words in sys.argv[1:]:
    try:
        main(words.split())
    except SystemExit as stop:
        print("ended with", stop.code or 0, *sorted({"numpy", "sklearn", "ray"} & set(sys.modules)))
"""


def test_the_command_imports_neither_scikit_learn_nor_ray_until_it_must(command):
    Path("d.csv").write_text("x,y\n" + "".join(f"{i / 7},{i * i / 9}\n" for i in range(30)))
    assert command("fit", "d.csv", "--target", "y", "--out", "model", *FIXED_FLAGS)[0] == 0
    calls = "predict model d.csv --std", "evaluate model d.csv", "inspect model"
    calls += ("fit d.csv --target nothing --out other",)
    said = subprocess.check_output([sys.executable, "-c", COMMANDS, *calls], text=True)
    assert re.findall("ended with (.*)", said) == ["0 numpy"] * 3 + ["2 numpy"]
