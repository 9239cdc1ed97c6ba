"""A real server, and the means to talk to it."""

import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pandas as pd
import pyarrow as pa
import requests

from jobs.benchmarks.ports import free_port
from raykern import MultiscaleRegressor
from raykern.kernels import Matern
from tests.support import (
    alive,
    all_end,
    eventually,
    family_of,
    outside_environment,
    wave,
)

X, y = wave(600, noise=0.1)
FRAME = pd.DataFrame(X, columns=list("abc"))
KEY = {"Authorization": "Bearer secret"}
TOKEN = "5" * 64


def regressor(shift=0):
    return MultiscaleRegressor(Matern(), 0.01, n_clusters=6, backend="local", random_state=0).fit(
        FRAME, y + shift
    )


def arrow(table, **options):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def send(url, body=None, headers=KEY, **options):
    with requests.Session() as client:
        client.trust_env = False
        if body is None:
            return client.get(url, headers=headers, timeout=60)
        options["json" if isinstance(body, dict) else "data"] = body
        return client.post(url, headers=headers, timeout=60, **options)


def named(pid, word):
    return [p for p in family_of(pid) if alive(p) and word in "".join(p.cmdline()[:1])]


@contextmanager
def served(folder, options="", model=None):
    """The real command. At the end it gets SIGTERM, and must leave nothing behind."""
    (model or regressor()).save(folder)
    port, said = free_port(), []
    with subprocess.Popen(
        [sys.executable, *f"-m raykern serve {folder} --port {port} {options}".split()],
        stderr=subprocess.PIPE,
        text=True,
        env=outside_environment(RAYKERN_API_KEY="secret", RAY_AUTH_TOKEN=TOKEN),
    ) as process:
        try:
            assert any(
                said.append(line) or line.startswith("Serving") for line in process.stderr
            ), said
            threading.Thread(target=said.extend, args=[process.stderr], daemon=True).start()
            root, family = f"http://127.0.0.1:{port}", family_of(process.pid)
            url, second = (f"{root}/v{v}/models/{folder.name}" for v in (1, 2))
            yield SimpleNamespace(
                root=root,
                url=url,
                predict=f"{url}:predict",
                v2=second,
                infer=f"{second}/infer",
                folder=folder,
                pid=process.pid,
                said=said,
            )
            if process.poll() is None:
                family += family_of(process.pid)
                process.send_signal(signal.SIGTERM)
            assert (process.wait(60), all_end(family)) == (0, True)
        finally:
            process.kill()


def swap(server, model):
    before = send(server.url).json()["version"]
    model.save(server.folder)
    assert eventually(lambda: send(server.url).json()["version"] != before)
