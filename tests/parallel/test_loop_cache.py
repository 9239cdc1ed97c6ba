import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import raykern
from tests.support import outside_environment

CALLED = """
from raykern.parallel.jit import inner_jit
@inner_jit()
def release(): return {}
"""
CALLER = """
from raykern.called import release
from raykern.parallel.jit import jit
@jit()
def loop(): return release()
"""


def installed(site, release):
    """The package's means to compile, with a loop that calls a function of another file."""
    source = Path(raykern.__file__).parent
    (site / "raykern/parallel").mkdir(parents=True, exist_ok=True)
    for path in [source / "__init__.py", *source.glob("parallel/*.py")]:
        shutil.copy2(path, site / "raykern" / path.relative_to(source))
    (site / "raykern/called.py").write_text(CALLED.format(release))
    (site / "raykern/caller.py").write_text(CALLER)
    return site


def run(site, cache="", before=""):
    """What the loop gives, and what is said."""
    done = subprocess.run(
        [sys.executable, "-B", "-c", f"{before}\nfrom raykern.caller import loop; print(loop())"],
        cwd=site,
        env=outside_environment(NUMBA_CACHE_DIR=str(cache)),
        capture_output=True,
        text=True,
        check=True,
    )
    return int(done.stdout), done.stderr


@pytest.mark.parametrize("shared", [False, True], ids=["beside the source", "NUMBA_CACHE_DIR"])
def test_a_loop_is_compiled_once_for_each_release_of_the_whole_package(tmp_path, shared):
    site, cache = installed(tmp_path / "site", 1), tmp_path / "cache" if shared else ""
    first, second = run(site, cache), run(site, cache)
    assert (first[0], first[1].count("compiling"), second) == (1, 1, (1, ""))
    (site / "raykern/called.py").write_text(CALLED.format(2))
    assert run(site, cache)[0] == 2
    assert len(list(tmp_path.rglob("*.nbc"))) == 1 + shared  # others may still use a shared one
    if shared:
        other = shutil.copytree(site, tmp_path / "elsewhere", copy_function=shutil.copy)
        assert run(other, cache) == (2, "")


def test_without_a_folder_for_the_cache_every_run_compiles_and_says_so(tmp_path):
    before = "from numba.core.caching import CacheImpl; CacheImpl._locator_classes = []"
    found, said = run(installed(tmp_path, 1), before=before)
    assert (found, "NUMBA_CACHE_DIR" in said) == (1, True)
