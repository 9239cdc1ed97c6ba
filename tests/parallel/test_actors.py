import gc
import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RationalQuadratic

import raykern
from raykern import MultiscaleRegressor
from raykern.kernels import Matern, Stationary
from raykern.parallel.backend import Backend
from raykern.parallel.progress import reporting_to
from tests.support import alive, all_end, clouds, eventually, family_of, shops, wave, worker_status

pytestmark = pytest.mark.cluster
X, y = wave(1500, noise=0.1)
Z = wave(300, seed=1)[0]


def test_actors_hold_the_clusters_agree_with_this_process_and_end_with_their_models(ray, tmp_path):
    options = {"alpha": 0, "n_clusters": 6, "random_state": 0}
    expected = MultiscaleRegressor(backend="local", **options).fit(X, y).predict(Z)
    model = MultiscaleRegressor(**options).fit(X, y)
    status = worker_status(model)
    assert len({worker["pid"] for worker in status} - {os.getpid()}) == 2
    assert sum(worker["factors"] for worker in status) == 6
    assert_allclose(model.predict(Z), expected, rtol=0, atol=1e-14)
    assert_allclose(model.predict(X), y, atol=1e-6)

    # On a cluster the CPUs would be taken, so further models share the actors.
    model.save(tmp_path)
    with raykern.load(tmp_path) as loaded:
        assert_allclose(loaded.predict(Z), expected, atol=1e-10)
        assert sum(worker["clusters"] for worker in worker_status(loaded)) == 12
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(Z), expected, atol=1e-10)
    with MultiscaleRegressor(Matern(), 0.1, n_clusters=3, n_workers=3).fit(X, y) as crowded:
        assert len({worker["pid"] for worker in worker_status(crowded)}) == 3
    with pytest.raises(ValueError, match="^The kernel has 2 length scales"):
        MultiscaleRegressor(Matern(1.5, [1, 2])).fit(X, y)
    gc.collect()
    assert sum(worker["clusters"] for worker in worker_status(model)) == 6

    processes = [psutil.Process(worker["pid"]) for worker in status]
    model.close()
    assert all_end(processes)
    assert_array_equal(model.predict(Z), expected)


def test_tasks_and_datasets_run_beside_an_idle_model_which_keeps_its_factors(ray):
    from ray import data

    frame, price = shops(1500)
    labelled = frame.assign(y=price)
    with steady().fit(frame, price) as earlier:
        before = worker_status(earlier)
        assert ray.get(ray.remote(num_cpus=2)(lambda: 7).remote(), timeout=60) == 7
        dataset = data.from_pandas([labelled[:700], labelled[700:]])
        assert_allclose(earlier.predict(dataset), earlier.predict(frame))
        assert worker_status(earlier) == before
        with steady().fit(dataset, "y") as model:
            assert_allclose(model.predict(frame), earlier.predict(frame), atol=1e-8)


def test_inside_a_task_a_model_works_on_the_cpus_that_it_was_given(ray):
    model, rows, targets = steady(), X, y

    @ray.remote(num_cpus=1)
    def trial():
        pool = model.fit(rows, targets)._result.fits[0].ensemble.placement.pool
        return len(pool), pool.submit(0, os.getpid).result() == os.getpid(), model.predict(rows)

    for count, is_here, found in ray.get([trial.remote(), trial.remote()], timeout=120):
        assert (count, is_here) == (1, True)
        assert_allclose(found, steady(backend="local").fit(X, y).predict(X), atol=1e-10)


@pytest.fixture(scope="module")
def actors(ray):
    """Keeps the actors up between the tests below, since starting them takes seconds."""
    with closing(Backend().open_pool(2)):
        yield


def test_transport_on_actors_is_the_same(actors):
    source, target = clouds(1500, 2)
    here = raykern.TransportMap("multiscale", backend="local", random_state=0).fit(source, target)
    with raykern.TransportMap("multiscale", random_state=0).fit(source, target) as there:
        assert os.getpid() not in {worker["pid"] for worker in worker_status(there)}
        assert there.cost_ == here.cost_
        assert_array_equal(there.transform(Z[:, :2]), here.transform(Z[:, :2]))


def test_a_certified_plan_on_actors_is_the_same(actors):
    source, target = clouds(3000, 2)
    here, there = (
        raykern.transport_plan(source, target[:1700], method="multiscale", certify=True, backend=b)
        for b in ("local", "ray")
    )
    assert (there.cost, there.lower_bound) == (here.cost, here.lower_bound)
    assert not (there.plan != here.plan).nnz


def steady(**options):
    return MultiscaleRegressor(Matern(), 0.01, None, 12, random_state=0, **options)


@pytest.mark.parametrize("backend", ["local", "ray"])
def test_predictions_go_on_while_clusters_move(actors, backend):
    with steady(backend=backend, n_workers=1).fit(X, y) as model, ThreadPoolExecutor(1) as thread:
        expected = model.predict(Z)
        for count in 3, 2:
            resizing = thread.submit(model.resize, count)
            while not resizing.done():
                assert_allclose(model.predict(Z), expected, atol=1e-10)
            resizing.result()
            assert eventually(
                lambda n=count: [w["clusters"] for w in worker_status(model)] == [12 // n] * n
            )


def test_a_killed_coordinator_resumes_from_the_checkpoint(actors, tmp_path):
    rows, targets = wave(24_000, noise=0.1)
    written = {}

    def kill_once(stage, done, total):
        if stage == "Factoring" and done and not written:
            written.update({path: path.stat().st_ino for path in tmp_path.glob("clusters/*.pack")})
            named = (
                p
                for p in family_of(os.getpid())
                if alive(p) and "Coordinator" in " ".join(p.cmdline())
            )
            next(named).kill()

    with steady(checkpoint=tmp_path) as model, reporting_to(kill_once):
        found = model.fit(rows, targets).predict(Z)
    assert 0 < len(written) < 12
    assert all(path.stat().st_ino == inode for path, inode in written.items())
    assert_allclose(found, steady(backend="local").fit(rows, targets).predict(Z), atol=1e-10)


def test_factors_are_rebuilt_after_a_worker_is_lost(actors):
    here = steady(backend="local").fit(X, y).partial_fit(Z, Z[:, 0])
    with steady().fit(X, y).partial_fit(Z, Z[:, 0]) as there:
        psutil.Process(worker_status(there)[0]["pid"]).kill()
        for model in here, there:
            model.refit(np.arange(1800) % 7)
        assert_allclose(there.predict(Z, True), here.predict(Z, True), atol=1e-8)


def test_a_users_kernel_runs_on_the_actors(actors):
    class Cauchy(Stationary):
        def profile(self, r):
            return 1 / (1 + r**2)

    for kernel in Cauchy(0.7), RationalQuadratic() * 2, lambda A, B: np.exp(A @ B.T):
        here = steady(backend="local").set_params(kernel=kernel).fit(X, y)
        with steady().set_params(kernel=kernel).fit(X, y) as there:
            assert os.getpid() not in {worker["pid"] for worker in worker_status(there)}
            assert_allclose(there.predict(Z, True), here.predict(Z, True), atol=1e-9)
            if isinstance(kernel, Cauchy):
                assert_allclose(there.gradient(Z), here.gradient(Z), atol=1e-9)


def test_a_transport_target_survives_the_loss_of_a_worker(ray):
    source, reference = clouds(3000, 3)
    batches, killed = np.split(source, 12), []

    def kill_once(stage, done, total):
        if done and not killed:
            killed.append(pool.submit(0, os.getpid).result())
            psutil.Process(killed[0]).kill()

    with raykern.TransportTarget(reference, n_workers=2) as target:
        first = target.plans(batches)
        pool = target._hosted._lease.pool
        with reporting_to(kill_once):
            again = target.plans(batches)
        assert killed and killed != [os.getpid()] and len(target.match(source[:9]).indices) == 9
    assert not pool.usable() and target.plan(batches[0]).cost == first[0].cost
    expected = [raykern.transport_plan(batch, reference).cost for batch in batches]
    assert_allclose([[plan.cost for plan in plans] for plans in (first, again)], [expected] * 2)


def test_transitions_and_centres_are_the_same_on_the_workers(ray):
    earlier, steps = np.random.default_rng(0).normal(size=(2, 3200, 2))
    later, results = earlier + steps / 100, []
    for backend in "ray", "local":
        fitted = raykern.transition_matrix(earlier, later, "regression", backend=backend)
        coupled = raykern.transition_matrix(earlier[:600], (earlier + steps)[:600], backend=backend)
        centres = raykern.select_centers(earlier, 20, backend=backend).indices
        payoff = np.abs(later[:, 0])
        results.append([*fitted @ payoff, *fitted.T @ payoff, *coupled @ payoff[:600], *centres])
    assert_allclose(*results, atol=1e-6)
