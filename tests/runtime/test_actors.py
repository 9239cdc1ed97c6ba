import gc
import os
import pickle

import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import raykern
from raykern import MultiscaleRegressor
from raykern.kernels import Matern
from tests.support import all_end, clouds, wave, worker_status

X, y = wave(1500, noise=0.1)
Z = wave(300, seed=1)[0]


def test_actors_hold_the_clusters_agree_with_this_process_and_end_with_their_models(ray, tmp_path):
    options = {"alpha": 0, "n_clusters": 6, "random_state": 0}
    expected = MultiscaleRegressor(backend="local", **options).fit(X, y).predict(Z)
    model = MultiscaleRegressor(**options).fit(X, y)
    status = worker_status(model)
    assert len({worker["pid"] for worker in status} - {os.getpid()}) == 2
    assert sum(worker["factors"] for worker in status) == 6
    assert ray.available_resources().get("CPU", 0) == 0
    assert_array_equal(model.predict(Z), expected)
    assert_allclose(model.predict(X), y, atol=1e-6)

    # The CPUs are taken, so further models must share the actors or wait for ever.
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


def test_transport_on_actors_is_the_same(ray):
    source, target = clouds(1500, 2)
    here = raykern.TransportMap("multiscale", backend="local", random_state=0).fit(source, target)
    with raykern.TransportMap("multiscale", random_state=0).fit(source, target) as there:
        assert os.getpid() not in {worker["pid"] for worker in worker_status(there)}
        assert there.cost_ == here.cost_
        assert_array_equal(there.transform(Z[:, :2]), here.transform(Z[:, :2]))
