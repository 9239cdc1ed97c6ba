import time

import pytest

from jobs.benchmarks.local_s3 import local_s3
from jobs.benchmarks.outages import flaky_store
from raykern.files import paths


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    """Arrow itself tries nothing again here, so each refusal reaches raykern."""
    monkeypatch.setattr("raykern.files.paths.S3_RETRIES", 0)
    monkeypatch.setattr("raykern.files.retries.FIRST_PAUSE", 0.002)
    monkeypatch.setattr("raykern.files.retries.LONGEST_PAUSE", 0.05)


def test_a_fit_and_a_save_outlast_refusals_of_every_kind_of_request(caplog):
    flaky_store(2000, 0.5, "local")
    assert "Trying again for up to 180 s" in caplog.text
    assert "a:b@" not in caplog.text


def test_the_pauses_grow_and_the_wait_ends(monkeypatch):
    monkeypatch.setattr("raykern.files.retries.PATIENCE_SECONDS", 0.5)
    pauses, sleep = [], time.sleep
    monkeypatch.setattr("time.sleep", lambda seconds: sleep(pauses.append(seconds) or seconds))
    with (
        local_s3(lambda _, path: path.endswith("file")) as uri,
        pytest.raises(OSError, match="did not answer for s3://bucket/file.* in 0.5 s"),
    ):
        paths.read_bytes(paths.absolute(uri("file")))
    assert pauses[0] <= 0.002 < 0.025 <= pauses[-1] <= 0.05


def test_only_a_store_that_has_answered_is_waited_for(monkeypatch):
    monkeypatch.setattr("raykern.files.retries.PATIENCE_SECONDS", 0.1)
    with local_s3(lambda *_: False) as uri:
        paths.write_bytes(uri("file"), b"1")
        with pytest.raises(FileNotFoundError):
            paths.read_bytes(uri("absent"))
    with pytest.raises(OSError, match="did not answer"):
        paths.read_bytes(uri("file"))
    monkeypatch.setattr("raykern.files.retries._answered", set())
    with pytest.raises(ConnectionError, match="Cannot reach"):
        paths.read_bytes(uri("file"))
