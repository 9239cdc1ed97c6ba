import re
from pathlib import Path

import pytest

import raykern
from raykern.cli.options import backend_for
from raykern.parallel.ray.embedded import connect, import_private_ray


def test_an_untested_ray_is_never_started(monkeypatch):
    for version in "2.57.1", "2.99.0", "3.0.0.dev0":
        monkeypatch.setattr("ray.__version__", version)
        with pytest.raises(RuntimeError, match=f"will not start Ray {version}.*backend='local'"):
            import_private_ray()
        assert backend_for("auto", 10**7) == "auto"


def test_a_newer_ray_is_joined_with_a_warning_and_an_older_one_is_refused(monkeypatch):
    from raykern.parallel.ray import private

    monkeypatch.setattr("ray.is_initialized", lambda: True)
    monkeypatch.delattr("ray._private.state.state")
    with pytest.raises(AttributeError):
        private.draining()
    monkeypatch.setattr("ray.__version__", "2.99.0")
    with pytest.warns(UserWarning, match="tested on Ray 2.58 to .* is Ray 2.99.0"):
        connect()
    assert private.draining() == (set(), set())
    monkeypatch.setattr("ray.__version__", "2.40.0")
    with pytest.raises(RuntimeError, match="needs Ray 2.58 to"):
        connect()


def test_one_module_knows_rays_private_names():
    pattern = r"\bray\.(_[a-z]|autoscaler\.|experimental|util\.client)|serve import context"
    files = Path(raykern.__file__).parent.rglob("*.py")
    assert [file.name for file in files if re.search(pattern, file.read_text())] == ["private.py"]
