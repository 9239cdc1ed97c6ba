from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

from raykern import MultiscaleRegressor
from raykern.kernels.families import FAMILIES, named_kernel
from raykern.linalg.device import open_device
from raykern.parallel.backend import Backend
from raykern.parallel.pool import Host
from tests.support import wave


@pytest.mark.parametrize("family", FAMILIES)
def test_torch_fits_and_predicts_as_numpy_does(family):
    X, y = wave(600, noise=0.1)
    Z = np.vstack([X[:20], X[:20] + 1e-7, 1.5 * X[:20]])
    ours, theirs = (
        MultiscaleRegressor(named_kernel(family), 1e-3, None, 3, device=device, random_state=0).fit(
            X, y
        )
        for device in ("cpu", "torch:cpu")
    )
    assert_allclose(theirs.predict(Z), ours.predict(Z), atol=1e-8)
    assert_allclose(theirs.validation_["rmse"], ours.validation_["rmse"])


def test_the_factor_stays_a_tensor_in_the_precision_asked_for():
    X, y = wave(200)
    ours, theirs = (
        open_device(name).put(X).cholesky(FAMILIES["matern32"], np.full(200, 0.1), np.float32, 0)
        for name in ("cpu", "torch:cpu")
    )
    assert theirs.L.dtype == torch.float32
    assert_allclose(theirs.solve(y[:, None]), ours.solve(y[:, None]), atol=1e-3)
    assert (
        open_device("torch:cpu")
        .put(0 * X)
        .cholesky(FAMILIES["matern32"], np.zeros(200), np.float64, 0)
        is None
    )


def test_errors_say_what_is_missing(monkeypatch):
    if not torch.cuda.is_available():
        with pytest.raises(RuntimeError, match="needs a GPU"):
            MultiscaleRegressor(device="cuda").fit(*wave(10))
    monkeypatch.setattr("raykern.linalg.device.find_spec", lambda name: None)
    with pytest.raises(ImportError, match="needs PyTorch.*`gpu` extra"):
        MultiscaleRegressor(device="cuda").fit(*wave(10))


def test_torch_extends_its_factors_and_gives_deviations_as_numpy_does():
    X, y = wave(330, noise=0.1)
    ours, theirs = (
        MultiscaleRegressor(named_kernel("matern32"), 0.01, None, 3, device=device, random_state=0)
        .fit(X[:300], y[:300])
        .partial_fit(X[300:], y[300:])
        for device in ("cpu", "torch:cpu")
    )
    assert_allclose(theirs.predict(X / 2, True), ours.predict(X / 2, True), atol=1e-8)


def test_a_callers_low_precision_reaches_no_product_and_is_never_changed(monkeypatch, request):
    seen, addmm, matmul = set(), torch.Tensor.baddbmm_, torch.backends.cuda.matmul
    monkeypatch.setattr("raykern.multiscale.plan.FLOAT32_FROM", 0)

    def watched(*arguments, **options):
        seen.add((arguments[0].dtype, matmul.allow_tf32))  # which raises after the newer setter
        return addmm(*arguments, **options)

    monkeypatch.setattr(torch.Tensor, "baddbmm_", watched)
    X, y = wave(200, noise=0.1)
    model = MultiscaleRegressor(FAMILIES["matern32"], 0.1, None, device="torch:cpu").fit(X, y)
    assert seen >= {(torch.float32, False)}
    seen.clear()
    request.addfinalizer(partial(setattr, matmul, "allow_tf32", False))
    matmul.allow_tf32 = True
    model.predict(X, True), model.partial_fit(X[:9] / 2, y[:9]), model.fit(X, y)
    assert seen == {(torch.float64, True)}


def test_a_cluster_that_the_device_has_no_room_for_is_refused(monkeypatch):
    monkeypatch.setattr("raykern.linalg.torch_limits.free_bytes", lambda _: 1 << 20)
    model = MultiscaleRegressor(FAMILIES["matern32"], 0.1, None, device="torch:cpu")
    with pytest.raises(ValueError, match="400 rows.*on the device.*Raise n_clusters"):
        model.fit(*wave(400))
    assert model.set_params(n_clusters=8).fit(*wave(400)).n_clusters_ == 8


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.names.append(operation.__name__)
        return operation(*arguments, **(options or {}))


def test_sixty_four_clusters_take_few_operations_and_no_wait_for_each(monkeypatch):
    (X, y), counting, call = wave(4000, noise=0.1), Counting(), Host.call
    waits, cpu = [], torch.Tensor.cpu
    monkeypatch.setattr(Host, "call", lambda *arguments: counted(*arguments))
    monkeypatch.setattr(torch.Tensor, "cpu", lambda tensor: waits.append(1) or cpu(tensor))

    def counted(host, worker_class, task, *arguments):
        with counting if isinstance(task, str) else nullcontext():
            return call(host, worker_class, task, *arguments)

    model = MultiscaleRegressor(FAMILIES["matern52"], 0.1, None, 64, device="torch:cpu")
    for work in lambda: model.fit(X, y), lambda: model.predict(X, True), lambda: model.refit(-y):
        work()
        assert 0 < len(counting.names) <= 2 * 64 and len(waits) <= 2
        assert not any(name.startswith(("nonzero", "_local_scalar")) for name in counting.names)
        counting.names.clear(), waits.clear()


@pytest.mark.parametrize(("loss", "room"), [("squared", 18), ("huber", 23), ("poisson", 22)])
def test_clusters_that_take_different_steps_or_batches_give_the_same_answers(
    loss, room, monkeypatch
):
    monkeypatch.setattr("raykern.linalg.torch_batches.batch_bytes", lambda _: 1 << room)
    monkeypatch.setenv("RAYKERN_FACTOR_MB", "1")
    X, y = wave(1200, noise=0.1)
    X, y = np.tile(X, 24) / 5, np.exp(y) + 20 * (np.arange(1200) % 97 == 0)
    ours, theirs = (
        MultiscaleRegressor(FAMILIES["matern32"], 0.1, None, 12, loss=loss, device=device)
        .set_params(random_state=0)
        .fit(X, y)
        for device in ("cpu", "torch:cpu")
    )
    assert_allclose(theirs.predict(X / 2), ours.predict(X / 2), atol=1e-7)
    assert_allclose(theirs.refit(y / 2).predict(X, True), ours.refit(y / 2).predict(X, True), 1e-6)


def test_a_checkpoint_goes_on_under_another_device(tmp_path):
    X, y = wave(600)
    model = MultiscaleRegressor(FAMILIES["matern32"], 0.1, None, 6, random_state=0)
    expected = model.fit(X, y).predict(X)
    for device in "cpu", "torch:cpu", "cpu":
        assert_allclose(
            model.set_params(device=device, checkpoint=tmp_path).fit(X, y).predict(X), expected
        )


def test_workers_take_the_gpus_in_turn_and_share_their_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr("raykern.linalg.torch_device.free_bytes", lambda _: 800)
    assert len(Backend("local", device="cuda").open_pool(9)) == 2
    devices = [open_device("cuda", worker, 4) for worker in range(4)]
    assert [device.put(np.zeros((1, 1))).device.index for device in devices] == [0, 1, 0, 1]
    assert {device.factor_bytes for device in devices} == {200}
