"""Serving under swaps, kills and redeployments."""

import json
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import raykern
from jobs.benchmarks.harness import Row, Settings, smooth_rows
from jobs.benchmarks.http_load import load
from jobs.benchmarks.ports import free_port
from raykern.parallel.ray.embedded import start_embedded

CLIENTS = 8


class _Operator:
    """Each step returns once it has taken effect. Version k predicts 100 k more than the first."""

    def __init__(self, model: Any, y: np.ndarray, folder: str):
        self._model, self._y, self._folder = model, y, Path(folder)
        self._port, self._dashboard = free_port(), free_port()
        self.url = f"http://127.0.0.1:{self._port}/v1/models/m:predict"
        self.shifts, self._max_rows = dict[str, int](), 1000
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))  # for `serve deploy`
        start_embedded(include_dashboard=True, dashboard_port=self._dashboard)
        self.swap()
        self._deploy(1)

    def swap(self) -> None:
        shift = 100 * len(self.shifts)
        self._model.refit(self._y + shift).save(self._folder / "m")
        (data,) = (self._folder / "m").glob("data-*")
        self.shifts[data.name.removeprefix("data-")] = shift

    def kill_a_worker(self) -> None:
        next(p for p in psutil.Process().children(True) if "ray::WorkerAct" in p.name()).kill()

    def scale_out(self) -> None:
        self._deploy(2)

    def scale_in(self) -> None:
        self._deploy(1)

    def roll(self) -> None:
        self._max_rows += 1
        self._deploy(1)

    def _deploy(self, replicas: int) -> None:
        from ray import serve

        counts = {"min_replicas": replicas, "max_replicas": replicas}
        application = {
            "name": "a",
            "import_path": "raykern.serving:build",
            "args": {"model": str(self._folder / "m"), "max_rows": self._max_rows},
            "deployments": [{"name": "replica", "autoscaling_config": counts}],
        }
        address = {"host": "127.0.0.1", "port": self._port}
        config, before = self._folder / "serve.yaml", _replicas()
        config.write_text(json.dumps({"http_options": address, "applications": [application]}))
        command = [str(Path(sys.executable).with_name("serve")), "deploy", str(config)]
        command += ["--address", f"http://127.0.0.1:{self._dashboard}"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        for _ in range(240):
            time.sleep(0.5)
            is_there = len(now := _replicas()) == replicas and now != before
            if is_there and serve.status().applications["a"].status == "RUNNING":
                return
        raise RuntimeError("The deployment did not settle.")


def _replicas() -> set[int]:
    return {p.pid for p in psutil.Process().children(True) if p.name().startswith("ray::ServeRep")}


def run(settings: Settings) -> Iterator[Row]:
    """Every other request asks for `std`, which only the workers can give."""
    X, y = smooth_rows(settings.size(20_000, 150), 4)
    model = raykern.MultiscaleRegressor(n_clusters=16, backend="local", random_state=0).fit(X, y)
    expected, seconds = model.predict(X[:200]), settings.size(300, 8)
    asked = ({"instances": [row], "std": i % 2} for i, row in enumerate(X[:200].tolist()))
    bodies = [json.dumps(own).encode() for own in asked]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as thread:
        own = _Operator(model, y, folder)
        steps: list[Callable] = [own.swap, own.kill_a_worker, own.scale_out, own.swap]
        steps += [own.kill_a_worker, own.scale_in, own.roll]
        steps = steps[:2] if settings.quick else 2 * steps
        answers = thread.submit(load, own.url, bodies, CLIENTS, seconds)
        for step in steps:
            time.sleep(seconds / 4 / len(steps))
            step()
        assert not answers.done(), "the load ended before the last step"
        replies = answers.result()
    good = [reply for reply in replies if reply.status == 200]
    errors = [
        json.loads(r.content)["predictions"][0] - expected[r.turn] - own.shifts[r.version]
        for r in good
    ]
    assert np.abs(errors).max() < 1e-3, "a served answer is wrong"
    names = [step.__name__.replace("_", " ") for step in steps]
    yield (
        f"{seconds} s of load from {CLIENTS} clients, across "
        + ", ".join(f"{name} ×{names.count(name)}" for name in dict.fromkeys(names)),
        f"{len(replies):,} requests on {len({r.version for r in good})} versions: none wrong, "
        f"{len(replies) - len(good)} failed, longest {max(r.seconds for r in replies):.1f} s",
    )
