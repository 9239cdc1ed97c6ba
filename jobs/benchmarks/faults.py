"""Recovery from killed workers and nodes."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import psutil

import raykern
from jobs.benchmarks.clouds import cubes
from jobs.benchmarks.harness import Row, Settings, smooth_rows, timed
from jobs.benchmarks.nodes import SMALL_STORE, local_cluster
from raykern.kernels import Matern
from raykern.parallel.schedule import ready_workers


def run(settings: Settings) -> Iterator[Row]:
    count, me = settings.size(20, 4), psutil.Process()
    before = set(me.children(recursive=True))
    with local_cluster() as cluster:
        outcomes, started = kill_trials(cluster, count)
    _, left = psutil.wait_procs(started - before, timeout=20)
    left = [process for process in left if process.status() != psutil.STATUS_ZOMBIE]
    assert outcomes["right"] == count, "a kill changed an answer"
    yield (
        f"{count} seeded kills of workers and nodes, in fit, predict and transport",
        f"{outcomes['right']} right answers, {outcomes['during']} kills landed during the work, "
        f"{len(left)} processes left",
        f"{count} right, none left",
    )


def kill_trials(cluster: Any, count: int) -> tuple[Counter, set[psutil.Process]]:
    """Each trial kills a worker, or every fourth its node, at a seeded moment of the work."""
    X, y = smooth_rows(12_000, 4)
    queries = smooth_rows(100_000, 4, seed=1)[0]

    def regressor() -> Any:
        return raykern.MultiscaleRegressor(Matern(), 0.01, None, n_workers=2, random_state=0)

    nodes = [cluster.add_node(num_cpus=1, **SMALL_STORE) for _ in range(2)]
    outcomes, started, rng = Counter[str](), set(), np.random.default_rng(0)
    with regressor().fit(X, y) as model:
        pool = model._handle.model.ensemble.placement.pool
        works: list[Callable[[], np.ndarray]] = [
            lambda: regressor().fit(X, y).predict(X[:2000]),
            lambda: model.predict(queries),
            lambda: raykern.match(*cubes(12_000, 2), "multiscale", n_workers=2).indices,
        ]
        ready_workers(pool, 2)
        works[2]()  # loads its compiled code
        baselines = [timed(work) for work in works]
        for trial in range(count):
            ready_workers(pool, 2)
            started |= set(psutil.Process().children(recursive=True))
            victim = psutil.Process(pool.submit(int(rng.integers(2)), "status").result()["pid"])
            node, doomed = None, [victim]
            if trial % 4 == 3:
                node = next(n for n in nodes if victim in _raylet(n).children(recursive=True))
                doomed = [_raylet(node), *_raylet(node).children(recursive=True)]
            expected, seconds = baselines[trial % 3]
            killer = threading.Timer(rng.uniform(0.1, 0.7) * seconds, _kill, [doomed])
            killer.start()
            outcomes["right"] += np.allclose(works[trial % 3](), expected, rtol=0, atol=1e-10)
            outcomes["during"] += killer.finished.is_set()
            killer.join()
            if node is not None:
                cluster.remove_node(node, allow_graceful=False)
                nodes[nodes.index(node)] = cluster.add_node(num_cpus=1, **SMALL_STORE)
            time.sleep(0.2)
    return outcomes, started


def _raylet(node: Any) -> psutil.Process:
    return psutil.Process(node.all_processes["raylet"][0].process.pid)


def _kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
