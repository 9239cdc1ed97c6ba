import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from raykern.runtime.embedded import start_embedded

# Tests must never join a Ray that they did not start.
os.environ.pop("RAY_ADDRESS", None)
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def ray():
    """An embedded Ray of two CPUs. It ends with the module, since backend="auto" would find it."""
    start_embedded(num_cpus=2)
    yield sys.modules["ray"]
    sys.modules["ray"].shutdown()


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run `raykern ...` in a scratch folder. Returns the exit code and both streams."""
    import signal

    from raykern.cli.app import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["raykern", *map(str, words)])
        handler = signal.getsignal(signal.SIGTERM)
        with pytest.raises(SystemExit) as stop:
            main()
        signal.signal(signal.SIGTERM, handler)
        return stop.value.code or 0, *capsys.readouterr()

    return run
