import threading
from collections import Counter
from contextlib import closing

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raykern
from jobs.benchmarks.faults import KillTrials
from jobs.benchmarks.nodes import SMALL_STORE, give_notice, local_cluster
from jobs.benchmarks.outages import drained_in_a_fit, drained_under_load
from raykern import MultiscaleRegressor
from raykern.data.rows import Rows
from raykern.kernels import Matern
from raykern.parallel.backend import Backend
from raykern.parallel.machine import core_count
from raykern.parallel.schedule import ready_workers
from raykern.parallel.tasks import sharing
from raykern.tuning.choosing import choose
from raykern.tuning.options import Options
from tests.support import eventually, wave, worker_status

X, y = wave(4000, noise=0.1)


def regressor(**options):
    return MultiscaleRegressor(Matern(), 0.01, None, 12, random_state=0, **options)


@pytest.fixture(scope="module")
def head():
    with local_cluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(head):
    """The head, without the nodes of the last test."""
    yield head
    for node in list(head.worker_nodes):
        head.remove_node(node)


@pytest.mark.cluster
def test_a_killed_worker_node_coordinator_and_driver_change_no_answer(cluster, tmp_path):
    outcomes = KillTrials(cluster, str(tmp_path), 30_000).run(4)
    assert outcomes["right"] == 4
    assert outcomes["during"] >= 2


@pytest.mark.cluster
def test_workers_wait_for_nodes_use_them_as_they_come_and_take_their_gpus(cluster, monkeypatch):
    import ray
    import torch

    monkeypatch.setenv("RAYKERN_WAIT_SECONDS", "1")
    with pytest.raises(RuntimeError, match="needs one CPU.*0 of its 0 CPUs"):
        regressor().fit(X, y)
    with pytest.raises(RuntimeError, match="needs one GPU"):
        regressor(device="cuda").fit(X, y)
    monkeypatch.delenv("RAYKERN_WAIT_SECONDS")

    expected = regressor(backend="local").fit(X, y).predict(X)
    cluster.add_node(num_cpus=1, **SMALL_STORE)
    with regressor(n_workers=2).fit(X, y) as model:
        placement = model._result.fits[0].ensemble.placement
        assert len(set(placement.workers)) == 1
        gpu_node = cluster.add_node(num_cpus=1, num_gpus=1, **SMALL_STORE)

        def is_even():
            assert_allclose(model.predict(X), expected, atol=1e-10)
            return sorted(Counter(placement.workers).values()) == [6, 6]

        assert eventually(is_even, 60)

    pool = Backend(device="cuda").open_pool(5)
    assert (len(pool), ready_workers(pool)) == (1, [0])
    context = pool.submit(0, lambda: (ray.get_runtime_context().get_node_id(), ray.get_gpu_ids()))
    assert (context.result()[0], len(context.result()[1])) == (gpu_node.node_id, 1)
    if not torch.cuda.is_available():
        with pytest.raises(RuntimeError, match="needs a GPU, and this PyTorch"):
            regressor(device="cuda").fit(X, y)
    pool.close()


@pytest.mark.cluster
@pytest.mark.skipif(core_count() < 2, reason="it needs a second core")
def test_tasks_that_keep_no_state_take_all_the_cores_beside_a_gpu(cluster):
    def met(shared, item):
        """It ends only if another call runs in its process at the same time."""
        vars(threading).setdefault("meeting", threading.Barrier(2)).wait(20)
        return shared + item

    cluster.add_node(num_cpus=0, num_gpus=1, **SMALL_STORE)
    with closing(Backend(device="cuda").open_pool(5)) as pool:
        with sharing(pool, 10, "Meeting") as mapped:
            assert mapped(met, [1, 2]) == [11, 12]
        rows = Rows(X, y[:, None])
        ours, locally = (choose(rows, len(X), Options(), at).candidate for at in (pool, None))
    assert (ours.kernel, ours.alpha) == (locally.kernel, locally.alpha)


@pytest.mark.cluster
def test_on_a_joined_cluster_an_idle_model_leaves_the_cpus_and_keeps_its_factors(cluster):
    import ray
    from ray import data

    nodes = {cluster.add_node(num_cpus=1, **SMALL_STORE).node_id for _ in range(2)}
    frame = pd.DataFrame(X, columns=list("abc"))
    with regressor().fit(frame, y) as model:
        pool = model._result.fits[0].ensemble.placement.pool
        where = [pool.submit(i, lambda: ray.get_runtime_context().get_node_id()) for i in (0, 1)]
        assert {call.result() for call in where} == nodes
        model.predict(frame)  # a worker that started too late for the fit takes its share now
        before = worker_status(model)
        assert any(status["factors"] for status in before)
        assert ray.get(ray.remote(num_cpus=1)(lambda: 7).remote(), timeout=30) == 7
        assert_allclose(model.predict(data.from_pandas(frame)), model.predict(frame))
        assert worker_status(model) == before


@pytest.mark.cluster
def test_a_model_that_lost_all_its_workers_gets_one_beside_another_models(cluster, monkeypatch):
    import ray

    monkeypatch.setenv("RAYKERN_WAIT_SECONDS", "30")
    nodes = {n.node_id: n for n in (cluster.add_node(num_cpus=1, **SMALL_STORE) for _ in range(2))}
    with regressor().fit(X, y) as wide, regressor(n_workers=1).fit(X, y) as narrow:
        pool, expected = narrow._result.fits[0].ensemble.placement.pool, wide.predict(X)
        home = pool.submit(0, lambda: ray.get_runtime_context().get_node_id()).result()
        cluster.remove_node(nodes[home])
        for model in narrow, wide:
            assert_allclose(model.predict(X), expected, atol=1e-10)


@pytest.mark.cluster
def test_the_coordinator_is_on_the_drivers_node_every_time(cluster):
    import ray

    def node_of(pool=None):
        return ray.get_runtime_context().get_node_id()

    for _ in range(2):
        cluster.add_node(num_cpus=1, **SMALL_STORE)
    for _ in range(4):
        with closing(Backend("ray", 1).open_pool(1)) as pool:
            assert pool.coordinate(node_of) == node_of()


@pytest.mark.cluster
def test_a_draining_node_gets_no_more_tasks_and_fails_no_request(cluster):
    from ray import serve

    drained_in_a_fit(cluster, 150_000, 5)
    try:
        drained_under_load(cluster, 5)
    finally:
        serve.shutdown()


@pytest.mark.cluster
def test_a_draining_nodes_clusters_move_while_it_is_there_and_its_worker_to_a_new_node(cluster):
    import ray

    for _ in range(2):
        cluster.add_node(num_cpus=1, **SMALL_STORE)
    with regressor().fit(X, y) as model:
        placement, expected = model._result.fits[0].ensemble.placement, model.predict(X)

        def loads():
            assert_allclose(model.predict(X), expected, atol=1e-10)
            return [placement.workers.count(worker) for worker in (0, 1)]

        def node_of_first():
            call = placement.pool.submit(0, lambda: ray.get_runtime_context().get_node_id())
            return call.result()

        assert eventually(lambda: all(loads()))
        give_notice(old := node_of_first(), 100)
        assert eventually(lambda: loads() == [0, 12])
        assert node_of_first() == old
        new = cluster.add_node(num_cpus=1, **SMALL_STORE)
        assert eventually(lambda: loads() == [6, 6], 60)
        assert node_of_first() == new.node_id


# Hides the installed raykern from a node's processes, but not one that Ray has uploaded.
HIDING = """
import sys
from importlib.machinery import PathFinder

class Finder:
    def find_spec(self, name, *_):
        if name == "raykern":
            uploaded = [path for path in sys.path if "runtime_resources" in path]
            if spec := PathFinder.find_spec(name, uploaded):
                return spec
            raise ModuleNotFoundError("No module named 'raykern'")

sys.meta_path.insert(0, Finder())
"""


@pytest.mark.cluster
def test_a_node_without_raykern_says_so_and_works_once_it_is_sent(cluster, tmp_path, monkeypatch):
    import ray

    (tmp_path / "sitecustomize.py").write_text(HIDING)
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path))
        cluster.add_node(num_cpus=1, **SMALL_STORE)
    with pytest.raises(
        RuntimeError, match="could not start.*No module named 'raykern'.*runtime_env"
    ):
        regressor().fit(X, y)

    ray.shutdown()
    ray.init(address=cluster.address, runtime_env={"py_modules": [raykern]}, log_to_driver=False)
    with monkeypatch.context() as patch:
        patch.setattr("raykern.parallel.ray.group.installed_version", lambda: "9.9")
        with pytest.raises(RuntimeError, match="could not start.*the driver has 9.9"):
            regressor().fit(X, y)
    with regressor().fit(X, y) as model:
        pool = model._result.fits[0].ensemble.placement.pool
        assert "runtime_resources" in pool.submit(0, lambda: raykern.__file__).result()
        assert_allclose(
            model.predict(X), regressor(backend="local").fit(X, y).predict(X), atol=1e-9
        )
