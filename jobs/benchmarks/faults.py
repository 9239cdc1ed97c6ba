"""Recovery from killed workers, nodes, coordinators and drivers."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import raykern
from jobs.benchmarks.clouds import cubes
from jobs.benchmarks.harness import Row, Settings, in_seconds, smooth_rows, timed
from jobs.benchmarks.nodes import SMALL_STORE, local_cluster
from jobs.benchmarks.parquet_data import as_table, with_steps, write_rows
from raykern.parallel.schedule import ready_workers

# Who is killed, and during what. A coordinator has no part in a prediction.
TRIALS = (
    ("worker", "fit"),
    ("node", "predict"),
    ("coordinator", "fit"),
    ("driver", "fit"),
    ("worker", "transport"),
    ("worker", "predict"),
    ("node", "fit members"),
    ("coordinator", "transport"),
    ("worker", "predict in memory"),
    ("node", "transport"),
    ("worker", "fit members"),
    ("coordinator", "fit members"),
    ("node", "fit"),
)
SAME: dict[str, Any] = {"backend": "ray", "n_workers": 2, "random_state": 0}
QUERIES = as_table(smooth_rows(100_000, 4, seed=999)[0])


def run(settings: Settings) -> Iterator[Row]:
    count, me = settings.size(100, 1), psutil.Process()
    before = set(me.children(recursive=True))
    with local_cluster() as cluster, tempfile.TemporaryDirectory() as folder:
        trials = KillTrials(cluster, folder, settings.size(100_000, 2000))
        outcomes = trials.run(count)
    # In so long a run, the id of a process that has ended may be a thread's by now.
    _, left = psutil.wait_procs([p for p in trials.started - before if p.is_running()], timeout=20)
    left = [process for process in left if process.status() != psutil.STATUS_ZOMBIE]
    assert outcomes["right"] == count, "a kill changed an answer"
    victims = ", ".join(f"{outcomes[kind]} {kind}s" for kind in dict(TRIALS))
    yield (
        f"{count} seeded kills, in fit, predict and transport: {victims}",
        f"{outcomes['right']} right answers, {outcomes['during']} kills landed during the work, "
        f"{len(left)} processes left",
    )
    yield "the longest trial, by who was killed", in_seconds(trials.longest)


def fitted(data: str, n_rows: int, checkpoint: str | None = None) -> Any:
    """A kernel and trees, from files."""
    model = raykern.MultiscaleRegressor(
        "matern32", 0.01, None, n_rows // 500, effort="fast", **SAME
    )
    return model.set_params(checkpoint=checkpoint).fit(data, "y")


def fit_members() -> np.ndarray:
    """The default fit of a table that is small enough for further kernels."""
    X, y = smooth_rows(6000, 4)
    with raykern.MultiscaleRegressor(**SAME).fit(X, with_steps(X, y)) as model:
        assert len(model.members_) > 2, "it has too few members"
        return model.predict(X / 2)


class KillTrials:
    """Each kills at a seeded moment of the work, and compares with an undisturbed answer."""

    def __init__(self, cluster: Any, folder: str, n_rows: int):
        self._cluster, self._folder, self._n_rows = cluster, folder, n_rows
        self._nodes = [cluster.add_node(num_cpus=1, **SMALL_STORE) for _ in range(2)]
        self._data, self._rng = (
            write_rows(f"{folder}/data", n_rows, 4, True),
            np.random.default_rng(0),
        )
        self.started: set[psutil.Process] = set()
        self.longest: dict[str, float] = {}

    def run(self, count: int) -> Counter[str]:
        outcomes = Counter[str]()
        with fitted(self._data, self._n_rows) as model:
            assert len(model.members_) > 1, "the trees got no weight"
            self._pool = model._result.fits[0].ensemble.placement.pool
            works: dict[str, Callable[[], np.ndarray]] = {
                "fit": self._fit,
                "fit members": fit_members,
                "predict": lambda: model.predict(self._data),
                "predict in memory": lambda: model.predict(QUERIES),
                "transport": lambda: (
                    raykern.match(*cubes(12_000, 2), "multiscale", n_workers=2).indices
                ),
            }
            ready_workers(self._pool, 2)
            if "transport" in (needed := {name for _, name in TRIALS[:count]}):
                works["transport"]()  # loads its compiled code
            baselines = {name: timed(work) for name, work in works.items() if name in needed}
            for kind, name in (TRIALS[trial % len(TRIALS)] for trial in range(count)):
                ready_workers(self._pool, 2)
                expected, seconds = baselines[name]
                delay = self._rng.uniform(0.1, 0.8) * seconds
                (found, landed), took = timed(self._trial, kind, works[name], delay)
                self.longest[kind] = max(took, self.longest.get(kind, 0))
                outcomes[kind] += 1
                outcomes["right"] += np.allclose(found, expected, rtol=0, atol=1e-10)
                outcomes["during"] += landed
                print(f"{kind} in {name}: {outcomes['right']} right so far", file=sys.stderr)
                self.started |= set(psutil.Process().children(recursive=True))
        return outcomes

    def _fit(self, checkpoint: str | None = None) -> np.ndarray:
        with fitted(self._data, self._n_rows, checkpoint) as model:
            return model.predict(QUERIES[:2000])

    def _trial(self, kind: str, work: Callable[[], np.ndarray], delay: float) -> tuple[Any, bool]:
        """The answer, and whether the kill came before it."""
        if kind == "driver":
            return self._resumed(delay)
        if kind == "coordinator":
            pid = self._pool.coordinate(lambda _: os.getpid())
        else:
            pid = self._pool.submit(int(self._rng.integers(2)), os.getpid).result()
        node, doomed = None, [psutil.Process(pid)]
        if kind == "node":
            node = next(n for n in self._nodes if doomed[0] in _family(n))
            doomed = _family(node)
        (killer := threading.Timer(delay, _kill, [doomed])).start()
        outcome = work(), killer.finished.is_set()
        killer.join()
        if node is not None:
            self._cluster.remove_node(node, allow_graceful=False)
            new = self._cluster.add_node(num_cpus=1, **SMALL_STORE)
            self._nodes[self._nodes.index(node)] = new
        time.sleep(0.2)
        return outcome

    def _resumed(self, delay: float) -> tuple[np.ndarray, bool]:
        """Another driver begins the fit and is killed. This one goes on from its checkpoint."""
        with tempfile.TemporaryDirectory(dir=self._folder) as work:
            words = "-m", "jobs.benchmarks.faults", self._data, str(self._n_rows), work
            with subprocess.Popen(
                [sys.executable, *words],
                cwd=Path(__file__).parents[2],
                env=os.environ | {"RAY_ADDRESS": self._cluster.address},
                stderr=subprocess.DEVNULL,
            ) as driver:
                while not Path(work, "checkpoint.json").exists():
                    assert driver.poll() is None, "the other driver failed"
                    time.sleep(0.02)
                time.sleep(delay)
                landed = driver.poll() is None
                driver.kill()
            return self._fit(work), landed


def _family(node: Any) -> list[psutil.Process]:
    raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
    return [raylet, *raylet.children(recursive=True)]


def _kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


if __name__ == "__main__":
    fitted(sys.argv[1], int(sys.argv[2]), sys.argv[3])
