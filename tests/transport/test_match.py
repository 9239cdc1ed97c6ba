import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from raykern import match
from raykern.kernels.families import FAMILIES, named_kernel
from tests.support import accuracy, clouds, peak_memory, reference_gram, seeds, small_and_large


def optimum(cost):
    return cost[linear_sum_assignment(cost)].mean()


def assert_permutation(indices, n):
    assert_array_equal(np.sort(indices), np.arange(n))


@given(seeds, st.integers(1, 300), st.sampled_from([1, 2, 5, 12, 80]))
def test_exact_agrees_with_pot_and_bounds_itself(seed, n, d):
    X, Y = clouds(n, d, seed)
    found, best = match(X, Y, "exact"), ot.emd2([], [], ot.dist(X, Y))
    assert_permutation(found.indices, n)
    assert_allclose([found.cost, found.lower_bound], best, rtol=1e-9)
    assert found.lower_bound <= best * (1 + 1e-13)
    assert_allclose(found.cost, ((X - Y[found.indices]) ** 2).sum(axis=1).mean())


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("d", "length"), [(2, 0.05), (2, 1.0), (12, 4.0)])
def test_kernel_cost_agrees_with_scipy(family, d, length):
    X, Y = clouds(150, d)
    found = match(X, Y, cost="kernel", kernel=named_kernel(family, length))
    assert_allclose(found.cost, optimum(2 - 2 * reference_gram(family, X, Y, length)), rtol=1e-9)


LATTICE = np.indices((20, 20)).reshape(2, -1).T.astype(float)
HARD = {
    "a lattice and its shift": (LATTICE, LATTICE[::-1] + [0.5, 3]),
    "a lattice and its shuffle": (LATTICE, np.random.default_rng(0).permutation(LATTICE)),
    "identical points": (np.ones((200, 2)), np.ones((200, 2))),
    "a point and a cloud": (np.ones((400, 2)), LATTICE),
    "few values": tuple(np.random.default_rng(0).integers(2, size=(2, 400, 2))),
    "few wide values": tuple(np.eye(12)[np.random.default_rng(0).integers(12, size=(2, 400))]),
    "tiny": tuple(1e-6 * cloud for cloud in clouds(300, 2)),
    "huge": tuple(1e6 * cloud for cloud in clouds(300, 2)),
    "a shared outlier": tuple(np.vstack([cloud, [1e4, 0]]) for cloud in clouds(300, 2)),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_clouds_end_with_an_optimal_permutation(name):
    X, Y = HARD[name]
    best = optimum(cdist(X, Y, "sqeuclidean"))
    for method, excess in ("exact", 1e-9), ("multiscale", 0.005), ("swap", 0.3):
        found = match(X, Y, method)
        assert_permutation(found.indices, len(X))
        assert found.cost <= best * (1 + excess)


def test_no_swap_improves_the_swap_matching():
    X, Y = clouds(700, 3)
    found = match(X, Y, "swap")
    cost = cdist(X, Y[found.indices], "sqeuclidean")
    assert (found.converged, found.lower_bound) == (True, None)
    assert (cost.diagonal() + cost.diagonal()[:, None] - cost - cost.T).max() < 1e-9


@pytest.mark.parametrize(("d", "cost"), [(2, "sqeuclidean"), (10, "sqeuclidean"), (3, "kernel")])
@small_and_large("n", 2049, 3001)
def test_multiscale_is_nearly_exact_and_refining_only_helps(n, d, cost):
    X, Y = clouds(n, d)
    best, one_pass = match(X, Y, "exact", cost), match(X, Y, "multiscale", cost, refine=0)
    with pytest.warns(ConvergenceWarning):
        capped = match(X, Y, "multiscale", cost, refine=1)
    refined = match(X, Y, "multiscale", cost)
    assert (capped.converged, refined.converged) == (False, True)
    assert one_pass.cost > capped.cost > refined.cost
    assert refined.cost < 1.005 * best.cost


@given(st.integers(1, 1200), st.integers(1, 4))
def test_multiscale_drops_no_point_and_ignores_the_workers(n, workers):
    X, Y = clouds(n, 2)
    found = match(X, Y, "multiscale", refine=0, n_workers=workers)
    assert_permutation(found.indices, n)
    assert_array_equal(found.indices, match(X, Y, "multiscale", refine=0, n_workers=1).indices)


@accuracy
def test_46_341_points_a_side_need_no_dense_matrix():
    rng = np.random.default_rng(0)
    X, shuffle = rng.random((46_341, 2)), rng.permutation(46_341)
    with peak_memory() as peak:
        exact, one_pass = (match(X, X[shuffle] + 1, m, refine=0) for m in ("exact", "multiscale"))
    assert peak.megabytes < 100
    for found in exact, one_pass:
        assert_array_equal(shuffle[found.indices], np.arange(len(X)))


@pytest.mark.parametrize(
    ("Y", "options", "cause"),
    [
        (np.ones((3, 2)), {}, "X has 4 rows and Y has 3"),
        (np.ones((4, 3)), {}, "2 columns and Y has 3"),
        (np.full((4, 2), np.nan), {}, "Y holds NaN at row 0"),
        (np.ones((0, 2)), {}, "no rows"),
        (np.ones((4, 2)), {"method": "best"}, "method must be"),
        (np.ones((4, 2)), {"cost": "l1"}, "cost must be"),
    ],
)
def test_bad_input_names_its_cause(Y, options, cause):
    with pytest.raises(ValueError, match=cause):
        match(np.ones((4, 2)), Y, **options)


@small_and_large("digits", 1, 15)
def test_the_simplex_agrees_with_the_auction_with_and_without_its_tree(digits, monkeypatch):
    X, Y = clouds(4200, 2)
    found = match(X, Y := Y.round(digits), "exact")
    assert_permutation(found.indices, len(X))
    monkeypatch.setattr("raykern.transport.exact.suits_simplex", lambda *_: False)
    by_tree = match(X, Y, "exact")
    monkeypatch.setattr("raykern.search.auction.tree_pays", lambda *_: False)
    assert_allclose([found.cost, found.lower_bound, by_tree.cost], match(X, Y).cost, rtol=1e-10)


@pytest.mark.parametrize(
    ("d", "method", "cost", "duality_gap"),
    [
        (2, "multiscale", "sqeuclidean", 0.005),
        (10, "multiscale", "sqeuclidean", 0.02),
        (3, "multiscale", "kernel", 0.02),
        (2, "swap", "sqeuclidean", 0.005),
    ],
)
@small_and_large("n", 1200, 2500)
def test_a_certificate_is_just_under_the_optimum(n, d, method, cost, duality_gap):
    X, Y = clouds(n, d)
    best, found = match(X, Y, "exact", cost).cost, match(X, Y, method, cost, certify=True)
    assert (1 - duality_gap) * best < found.lower_bound <= best


@pytest.mark.parametrize("name", HARD)
def test_a_certificate_is_true_for_hard_clouds(name):
    X, Y = HARD[name]
    bound = match(X, Y, "multiscale", refine=0, certify=True).lower_bound
    assert 0 <= bound <= optimum(cdist(X, Y, "sqeuclidean")) * (1 + 1e-13)


@small_and_large("n", 3000, 10_000)
def test_two_samples_of_one_distribution_end_near_the_optimum(n):
    X, Y = np.random.default_rng(0).normal(size=(2, n, 10))
    found = match(X, Y, "multiscale")
    assert found.converged and found.cost < 1.003 * match(X, Y, "exact").cost


def test_blocks_that_still_gain_and_cannot_grow_are_not_called_converged(monkeypatch):
    monkeypatch.setattr("raykern.transport.stopping.USUAL_BLOCK", 512)
    monkeypatch.setattr("raykern.transport.stopping.LARGEST_BLOCK", 512)
    with pytest.warns(ConvergenceWarning, match="method='exact'"):
        assert not match(
            *np.random.default_rng(0).normal(size=(2, 3000, 4)), "multiscale"
        ).converged


@small_and_large("n", 1200, 2500)
def test_far_apart_groups_are_matched_as_well_as_each_alone(n):
    X, Y = np.random.default_rng(0).normal(size=(2, n, 2)) + [[[0]], [[1]]]
    with pytest.warns(ConvergenceWarning, match="Rounding"):
        found = match(np.vstack([X, X + 1e8]), np.vstack([Y, Y + 1e8]))
    best = match(X, Y).cost
    assert found.lower_bound <= best * (1 + 1e-7) and found.cost < 1.002 * best
