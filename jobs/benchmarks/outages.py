"""A store that is overloaded, and spot nodes that are given notice."""

import json
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

import raykern
from jobs.benchmarks.harness import Row, Settings, smooth_rows, timed
from jobs.benchmarks.http_load import load
from jobs.benchmarks.local_s3 import local_s3
from jobs.benchmarks.nodes import SMALL_STORE, give_notice, local_cluster
from jobs.benchmarks.parquet_data import as_table, write_rows
from raykern.kernels import Matern
from raykern.multiscale.local_fit import fit_local
from raykern.parallel.backend import Backend
from raykern.parallel.schedule import ready_workers
from raykern.serving.server import serving
from raykern.serving.settings import Settings as ServerSettings

NOTICE, OUTAGE, FAILING = 30, 60, 0.2


def run(settings: Settings) -> Iterator[Row]:
    """The tests drain nodes for a shorter time, so a quick run leaves that out."""
    if settings.quick:
        yield flaky_store(1000, 0, "local")
        return
    with local_cluster() as cluster:
        yield drained_in_a_fit(cluster, 3_000_000, NOTICE)
        yield drained_under_load(cluster, NOTICE)
        cluster.add_node(num_cpus=1, **SMALL_STORE)
        yield flaky_store(600_000, OUTAGE, "ray")


def _regressor(n_rows: int, **options: object) -> Any:
    model = raykern.MultiscaleRegressor(Matern(), 0.01, None, n_rows // 1000, random_state=0)
    return model.set_params(**options)


def flaky_store(n_rows: int, seconds: float, backend: str) -> Row:
    """The data, the checkpoint and the model are on S3. The outage begins at the first cluster."""
    rng, queries, answers = np.random.default_rng(0), as_table(smooth_rows(1000, 4)[0]), []
    is_flaky, outages, refused = False, list[float](), list[str]()

    def refuses(method: str, path: str) -> bool:
        if is_flaky and not outages and path.endswith(".pack"):
            outages.append(time.monotonic() + seconds)
        is_out = bool(outages) and time.monotonic() < outages[0]
        if refusal := is_flaky and (is_out or rng.random() < FAILING):
            refused.append(method)
        return refusal

    with local_s3(refuses) as uri:
        data = write_rows(uri("data"), n_rows, 4)
        for is_flaky in False, True:
            model = _regressor(n_rows, backend=backend, checkpoint=uri(f"work-{is_flaky}"))
            with model:
                took = timed(model.fit, data, "y")[1] + timed(model.save, uri(f"{is_flaky}"))[1]
            answers.append(raykern.load(uri(f"{is_flaky}"), "local").predict(queries))
    assert outages and np.array_equal(*answers), "the store's faults changed the model"
    return (
        f"{n_rows:,} rows from S3, which answers 503 for {seconds} s and to {FAILING:.0%} of "
        "the other requests",
        f"the same model, fitted and saved in {took:.0f} s, through {len(refused)} refusals",
    )


def _clusters_fitted() -> int:
    """In this worker, since the first call."""
    return len(_fits())


@cache
def _fits() -> list[int]:
    def counted(members: Any, cluster: int, *arguments: Any) -> Any:
        clusters.append(cluster)
        return fit_local(members, cluster, *arguments)

    clusters: list[int] = []
    mock.patch("raykern.multiscale.worker.fit_local", counted).start()
    return clusters


def drained_in_a_fit(cluster: Any, n_rows: int, notice: float) -> Row:
    """One of two nodes gets its notice once it has fitted a cluster. The other is left running."""
    import ray

    nodes = [cluster.add_node(num_cpus=1, **SMALL_STORE) for _ in range(2)]
    with closing(Backend("ray", 2).open_pool(2)) as pool, ThreadPoolExecutor(1) as thread:
        ready_workers(pool, 2)
        where = pool.submit(0, lambda: ray.get_runtime_context().get_node_id()).result()

        def fitted_by(worker: int) -> int:
            return pool.submit(worker, _clusters_fitted).result()

        assert fitted_by(0) == fitted_by(1) == 0
        fit = thread.submit(_regressor(n_rows, n_workers=2).fit, *smooth_rows(n_rows, 4))
        while not (fitted_by(0) or fit.done()):
            time.sleep(0.05)
        give_notice(where, notice)
        time.sleep(notice / 2)
        early = fitted_by(0)
        time.sleep(notice / 2)
        late, was_running = fitted_by(0), not fit.done()
        cluster.remove_node(next(n for n in nodes if n.node_id == where), allow_graceful=False)
        with fit.result() as model:
            again = late + fitted_by(1) - model.n_clusters_
            X, y = smooth_rows(2000, 4, noise=0, seed=1)
            assert model.score(X, y) > 0.99, "the model is wrong"
    assert early == late, "the draining node went on taking clusters"
    assert not again, f"{again} clusters were fitted again"
    return (
        f"a node drained with {notice} s of notice, in a fit of {model.n_clusters_} clusters",
        f"it had fitted {late}, and none was fitted again; it went "
        f"{'during' if was_running else 'after'} the fit",
    )


def drained_under_load(cluster: Any, notice: float) -> Row:
    """On a cluster of one node, which gets a second. Only the workers can give `std`."""
    doomed, (X, y) = cluster.add_node(num_cpus=1, **SMALL_STORE), smooth_rows(12_000, 4)
    model = _regressor(len(X), backend="local").fit(X, y)
    bodies = [json.dumps({"instances": [row], "std": True}).encode() for row in X[:200].tolist()]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as thread:
        model.save(folder)
        settings = ServerSettings.checked({"model": folder, "name": "m", "n_workers": 2})
        with serving(settings, "127.0.0.1", 0) as server:
            answers = thread.submit(load, f"{server.url}:predict", bodies, 4, 1.4 * notice)
            time.sleep(notice / 10)
            give_notice(doomed.node_id, notice)
            time.sleep(notice)
            cluster.remove_node(doomed, allow_graceful=False)
            replies = answers.result()
    assert all(reply.status == 200 for reply in replies), "a request failed"
    stds = [json.loads(reply.content)["std"][0] for reply in replies]
    expected = model.predict(X[:200], True)[1][[reply.turn for reply in replies]]
    assert np.allclose(stds, expected, rtol=1e-3), "a served answer is wrong"  # factors are float32
    return (
        f"a node drained with {notice} s of notice, under load from 4 clients",
        f"{len(replies):,} requests: none wrong, none failed, "
        f"longest {max(reply.seconds for reply in replies):.1f} s",
    )
