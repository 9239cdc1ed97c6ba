"""Fits of more rows than the coordinator samples, whose branches grow on the workers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from raykern import MultiscaleRegressor
from raykern.kernels import Matern
from raykern.multiscale import worker
from raykern.multiscale.plan import sample_rows
from raykern.parallel.pool import LocalPool
from raykern.tuning.effort import EFFORTS, Effort
from raykern.tuning.options import Options
from tests.support import rmse, seeds, wave

X, y = wave(8000, 2, noise=0.1)
FRAME = pd.DataFrame(X, columns=list("ab"))


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr("raykern.multiscale.plan.SAMPLE_ROWS", 300)


def regressor(n_clusters=200, alpha=0.01, random_state=0, **options):
    return MultiscaleRegressor(
        Matern(0.5), alpha, None, n_clusters, random_state=random_state, **options
    )


def clusters_of(model):
    return [part.open() for part in model._result.fits[0].model.parts]


@pytest.mark.parametrize(("n_rows", "n_clusters"), [(10**8, 400_000), (10**9, "auto")])
def test_the_sample_does_not_grow_with_the_rows(n_rows, n_clusters):
    assert len(sample_rows(n_rows, 8, Options(n_clusters=n_clusters))) == 1 << 18


@settings(max_examples=5)
@given(seeds, st.integers(33, 400), st.sampled_from([0, 0.5, 2]))
def test_each_cluster_holds_the_rows_that_it_covers(small_sample, seed, n_clusters, overlap):
    model = regressor(n_clusters, 0, seed, overlap=overlap).fit(X, y)
    assert model.n_clusters_ == n_clusters
    assert_allclose(model.predict(X), y, atol=1e-6)
    own = [cluster.ids[cluster.own] for cluster in clusters_of(model)]
    assert_array_equal(np.sort(np.concatenate(own)), np.arange(len(X)))
    assert max(map(len, own)) < 1.6 * len(X) / n_clusters

    plan = model._result.fits[0].plan
    cover = plan.router.cover(plan.points(X))
    for j, cluster in enumerate(clusters_of(model)):
        assert set(cover.rows[(cover.clusters == j) & (cover.depths > 1e-9)]) <= set(cluster.ids)


def test_the_error_is_that_of_a_router_grown_in_one_piece(monkeypatch):
    Z, truth = wave(4000, 2, seed=1)
    whole = rmse(regressor().fit(X, y).predict(Z), truth)
    monkeypatch.setattr("raykern.multiscale.plan.SAMPLE_ROWS", 300)
    assert rmse(regressor().fit(X, y).predict(Z), truth) == pytest.approx(whole, rel=0.03)


def test_parquet_any_number_of_workers_and_a_resumed_fit_agree(small_sample, tmp_path, monkeypatch):
    FRAME.assign(y=y).to_parquet(data := tmp_path / "d.parquet", row_group_size=1000)
    monkeypatch.setattr("raykern.files.parquet_pieces.PIECE_CELLS", 16_000)
    expected = regressor(n_workers=1).fit(FRAME, y).predict(FRAME)
    model = regressor(n_workers=3, checkpoint=tmp_path / "work")
    assert_allclose(model.fit(data, "y").predict(FRAME), expected, atol=1e-8)

    packs = sorted(tmp_path.glob("work/clusters/*"))
    assert len(packs) == 32
    packs[0].unlink()
    again, fit_local = [], worker.fit_local
    monkeypatch.setattr(worker, "fit_local", lambda *a: again.append(a[1]) or fit_local(*a))
    assert_allclose(model.fit(data, "y").predict(FRAME), expected, atol=1e-8)
    assert again == list(range(7))


def test_repeats_that_the_sample_cannot_see_make_no_tiny_clusters(small_sample):
    rows, targets = wave(20_000, 2, noise=0.1)
    model = regressor("auto").fit(np.tile(rows, (10, 1)), np.tile(targets, 10))
    sizes = [len(np.unique(cluster.slots[cluster.own])) for cluster in clusters_of(model)]
    assert min(sizes) > 400


def test_very_many_clusters_send_back_a_bounded_number_of_probes(monkeypatch):
    monkeypatch.setitem(EFFORTS, "default", Effort(validation_rows=100))
    scores = regressor(400).fit(X, y).validation_
    assert scores["n_rows"] == pytest.approx(200, abs=5)
    assert scores["rmse"] == pytest.approx(0.11, rel=0.2)


def test_heavy_repeats_send_back_a_bounded_number_of_probes(monkeypatch):
    monkeypatch.setitem(EFFORTS, "default", Effort(validation_rows=100))
    scores = regressor(10).fit(np.tile(X[:20], (400, 1)), y).validation_
    assert scores["n_rows"] == pytest.approx(200, abs=10)


def test_rows_that_are_all_alike_give_their_mean(small_sample):
    model = regressor(4).fit(np.ones((8000, 2)), y)
    assert_allclose(model.predict(np.ones((1, 2))), y.mean(), atol=1e-4)
    assert model.validation_["rmse"] == pytest.approx(y.std(), rel=0.1)


def test_refit_sends_a_worker_the_targets_of_its_own_clusters_alone(monkeypatch):
    model, sent, submit = regressor(n_workers=8).fit(X, y), [], LocalPool.submit

    def count(value):
        if isinstance(value, dict):
            return sum(map(count, value.values()))
        return value.size if isinstance(value, np.ndarray) else 0

    def counting(pool, number, task, *arguments):
        sent.extend(map(count, arguments))
        return submit(pool, number, task, *arguments)

    monkeypatch.setattr(LocalPool, "submit", counting)
    model.refit(-y)
    assert len(y) < sum(sent) < 2 * 1.6 * len(y)  # with halos, for the coarse level and the rest
