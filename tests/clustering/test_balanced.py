import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from raykern import BalancedClustering
from raykern.clustering.balance import balanced_assignment, split_evenly
from raykern.clustering.partition import SplitOptions, partition
from raykern.clustering.router import Router
from raykern.multiscale.blend import MOST_CLUSTERS, blend_weights
from tests.support import seeds, small_and_large


@given(seeds, st.integers(8, 500), st.integers(2, 7), st.booleans())
def test_assignment_is_optimal(seed, n, k, ties):
    rng = np.random.default_rng(seed)
    cost = rng.integers(3, size=(n, k)).astype(float) if ties else rng.random((n, k)) + np.arange(k)
    sizes = split_evenly(n, k)
    labels, prices = balanced_assignment(cost, sizes)
    seats = np.repeat(cost, sizes, axis=1)
    assert_array_equal(np.bincount(labels), sizes)
    assert_allclose(cost[np.arange(n), labels].sum(), seats[linear_sum_assignment(seats)].sum())
    assert_allclose((cost + prices)[np.arange(n), labels], (cost + prices).min(axis=1), atol=1e-9)


@given(seeds, st.integers(1, 900), st.integers(1, 120), st.sampled_from(["kmeans", "random"]))
def test_sizes_differ_by_at_most_one(seed, n, k, centers):
    X = np.random.default_rng(seed).lognormal(size=(max(n, k), 2))
    model = BalancedClustering(k, centers, random_state=seed).fit(X)
    assert np.ptp(np.bincount(model.labels_, minlength=k)) <= 1
    assert_array_equal(model.predict(X), model.labels_)
    assert_allclose(model.cluster_centers_[0], X[model.labels_ == 0].mean(axis=0))
    assert_allclose(
        model.inertia_, ((X - model.cluster_centers_[model.labels_]) ** 2).sum(), atol=1e-20
    )


@pytest.mark.parametrize("width", [0.01, 0])
@small_and_large("n_apart", 600, 3000)
def test_nine_tenths_of_the_rows_in_one_blob_or_one_point(width, n_apart):
    rng = np.random.default_rng(0)
    blob = width * rng.normal(size=(9 * n_apart + 3, 3))
    X = np.vstack([blob, 10 * rng.normal(size=(n_apart, 3))])
    labels = BalancedClustering(17, random_state=0).fit_predict(X)
    assert np.ptp(np.bincount(labels, minlength=17)) <= 1


def test_equal_blobs_are_found():
    X, truth = make_blobs(2000, 20, centers=10, random_state=0)
    assert adjusted_rand_score(truth, BalancedClustering(10, random_state=0).fit_predict(X)) == 1


@pytest.mark.parametrize("n_clusters", [7, 100])
def test_halos_have_the_size_asked_for_across_branches_too(n_clusters):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 4))
    router, labels = partition(X, n_clusters, 0.5, SplitOptions(), rng)
    cover = Router.from_arrays(router.to_arrays()).cover(X)
    assert_allclose(np.bincount(cover.clusters) / np.bincount(labels), 1.5, atol=0.1)


def test_rounding_moves_no_row_in_or_out_of_a_halo():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 4))
    router = partition(X, 70, 0.5, SplitOptions(), rng)[0]
    moved = X + 1e-14 * rng.normal(size=X.shape)
    assert router.cover(moved).rows.tolist() == router.cover(X).rows.tolist()


@pytest.mark.parametrize("overlap", [0, 0.5, 9])
def test_the_compiled_walk_gives_the_depths_of_the_faces_on_each_path(overlap):
    rng = np.random.default_rng(0)
    X, Z = rng.normal(size=(3000, 5)), 2 * rng.normal(size=(400, 5))
    router = partition(X, 70, overlap, SplitOptions(), rng)[0]
    expected, found, cover = np.zeros((400, 70)), np.zeros((400, 70)), router.cover(Z)
    for cluster, path in router.paths.items():
        distances = np.max([node.face(Z, j)[0] for node, j in path], axis=0)
        node, j = path[-1]
        expected[:, cluster] = np.maximum(1 - distances / node.widths[j], 0)
    found[cover.rows, cover.clusters] = cover.depths
    assert_allclose(found, expected, atol=1e-9)
    assert np.all(np.diff(cover.clusters * 400 + cover.rows) > 0)
    assert router.labels(Z).tolist() == expected.argmax(axis=1).tolist()


def test_a_query_touches_a_bounded_number_of_clusters():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 30))
    cover = partition(X, 60, 9.0, SplitOptions(), rng)[0].cover(X)
    weights = blend_weights(cover)
    assert np.bincount(cover.rows).max() > MOST_CLUSTERS
    assert np.bincount(cover.rows[weights > 0]).max() == MOST_CLUSTERS
    assert_allclose(np.bincount(cover.rows, weights), 1)
