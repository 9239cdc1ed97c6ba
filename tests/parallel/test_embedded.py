import ipaddress
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.support import all_end, family_of, outside_environment

SCRIPT = """
import os, signal, sys
import numpy as np
import raykern

model = raykern.MultiscaleRegressor(n_clusters=2, backend="ray")
assert "ray" not in sys.modules
before = dict(os.environ), signal.getsignal(signal.SIGTERM)
X = np.random.default_rng(0).random((200_000, 3))
model.fit(X[:100], X[:100, 0])
assert (dict(os.environ), signal.getsignal(signal.SIGTERM)) == before
print("ready", flush=True)
while True:
    model.set_params(n_clusters="auto").fit(X, X[:, 0])
"""
IDLE = """
import time
from raykern.parallel.ray.embedded import connect

connect()
print("ready", flush=True)
time.sleep(600)
"""


def on_loopback(address):
    ip = ipaddress.ip_address(address.ip)
    return (getattr(ip, "ipv4_mapped", None) or ip).is_loopback


@pytest.mark.cluster
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_embedded_ray_is_private_and_ends_with_its_caller(how, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT if how == signal.SIGINT else IDLE],
        stdout=subprocess.PIPE,
        text=True,
        env=outside_environment(HOME=str(tmp_path)),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as driver:
        try:
            assert driver.stdout.readline() == "ready\n"
            family = family_of(driver.pid)
            named = {process.name(): process for process in family}
            head = named["gcs_server"].environ()
            assert (Path(head["HOME"]) / "ray_bootstrap_config.yaml").read_text() == "{}\n"
            assert head["RAY_USAGE_STATS_ENABLED"] == "0"
            pids = {driver.pid, *(process.pid for process in family)}
            sockets = [c for c in psutil.net_connections("tcp") if c.pid in pids]
            assert sockets
            assert all(on_loopback(end) for c in sockets for end in (c.laddr, c.raddr) if end)
            driver.send_signal(how)
            driver.wait(60)
        finally:
            driver.kill()
    assert all_end(family)
    assert not Path(head["HOME"]).exists()
    assert not (tmp_path / ".ray").exists()
