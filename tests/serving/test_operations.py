import os
import signal
import socket
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from raykern.files import paths
from raykern.serving import keeper, versions
from raykern.serving.settings import Settings
from tests.serving.support import regressor, send, served, swap
from tests.support import eventually


@pytest.mark.cluster
def test_a_lasting_failure_is_a_500_and_a_stop_fails_readiness_but_no_open_request(tmp_path):
    with served(tmp_path / "m", "--backend local") as server:
        model = regressor()  # whose calibration names a feature that no row has
        broken = replace(model._result.model.std_factors[0], curves=[[99, [0, 1], [1, 1]]])
        kernel_model = replace(model._result.model, std_factors=(broken,))
        swap(server, model._hold(replace(model._result, model=kernel_model)))
        failed = send(server.predict, {"instances": [[0, 0, 0]], "std": True})
        assert (failed.status_code, "Retry-After" in failed.headers) == (500, False)
        assert eventually(lambda: "A request failed (500). IndexError" in server.said[-1])
        body = b'{"instances": [[0, 0, 0]]}'
        head = "POST /v1/models/m:predict HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer secret\r\n"
        with socket.create_connection(("127.0.0.1", int(server.root.rpartition(":")[2]))) as slow:
            slow.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body[:5])
            os.kill(server.pid, signal.SIGTERM)
            ready = f"{server.root}/v2/health/ready"
            assert eventually(lambda: send(ready).status_code == 503, 3)
            assert send(server.url).json()["ready"] is False
            assert send(f"{server.root}/v2/health/live").ok
            assert send(server.predict, body).ok
            assert eventually(lambda: send(ready).status_code == 404)
            time.sleep(2)
            slow.sendall(body[5:])
            assert slow.recv(4096).startswith(b"HTTP/1.1 200")


def test_an_unchanged_manifest_is_not_read_again(tmp_path, monkeypatch):
    regressor().save(tmp_path)
    reads, read, said = [], paths.read_bytes, []
    monkeypatch.setattr(versions, "POLL_SECONDS", 0.01)
    monkeypatch.setattr(paths, "read_bytes", lambda at: reads.append(at) or read(at))
    settings = Settings.checked({"model": tmp_path, "backend": "local"})
    watcher = versions.Watcher(settings, SimpleNamespace(say=lambda line, *_: said.append(line)))
    try:
        assert eventually(lambda: reads.clear() or time.sleep(0.3) or not reads, 5)
        first = watcher.current.name
        regressor(1).save(tmp_path)
        assert eventually(lambda: said and watcher.current.name != first)
    finally:
        watcher.stop()


def test_the_keeper_tidies_on_after_a_failure(monkeypatch):
    def retire(now):
        if len(calls := own.calls) == 2:
            raise SystemExit
        calls.append(now)
        raise ConnectionError

    own = SimpleNamespace(_retire=retire, calls=[])
    monkeypatch.setattr(keeper, "TIDY_SECONDS", 0)
    with pytest.raises(SystemExit):
        keeper.Keeper.__ray_metadata__.modified_class._tidy(own)
    assert len(own.calls) == 2
