import gc
import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from raykern.parallel.ray.embedded import start_embedded
from tests.support import RAY_SETTINGS

# Tests must never join a Ray that they did not start.
os.environ.pop("RAY_ADDRESS", None)
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["POT_BACKEND_DISABLE_PYTORCH"] = "1"  # which it would import, in every process
os.environ.update(RAY_SETTINGS)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all of PyTorch, Ray and the tests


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


@pytest.fixture
def s3(monkeypatch):
    """An empty bucket on a local S3 server: its file system, and the URI of a path in it."""
    from moto.server import ThreadedMotoServer
    from pyarrow import fs

    from jobs.benchmarks.ports import free_port

    port = free_port()
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "a")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "b")

    def uri(path):
        return f"s3://bucket/{path}?region=us-east-1&scheme=http&endpoint_override=127.0.0.1:{port}"

    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    system, _ = fs.FileSystem.from_uri(uri("") + "&allow_bucket_creation=true")
    system.create_dir("bucket")
    system.delete_dir_contents("bucket")  # moto keeps its objects from one server to the next
    yield system, uri
    server.stop()
