import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from jobs.benchmarks.centers import clustering_table
from raykern import BalancedClustering, MultiscaleRegressor, select_centers, squared_mmd
from raykern.clustering.selection import CENTER_METHODS
from raykern.kernels import Gaussian, Matern
from raykern.kernels.families import FAMILIES, named_kernel
from raykern.search import greedy_search, line_descent
from tests.support import clouds, peak_memory, reference_gram, rmse, wave


def naive_mmd(family, X, Y):
    XX, XY, YY = (reference_gram(family, A, B).mean() for A, B in ((X, X), (X, Y), (Y, Y)))
    return XX - 2 * XY + YY


@pytest.mark.parametrize("family", FAMILIES)
def test_discrepancies_match_their_formulas(family):
    X, Y = clouds(1100, 3)
    kernel = named_kernel(family)
    assert_allclose(squared_mmd(X, Y[:700], kernel), naive_mmd(family, X, Y[:700]), rtol=1e-9)
    assert_allclose(kernel.discrepancy(X[:9], Y[:7]), 2 - 2 * reference_gram(family, X[:9], Y[:7]))
    assert 0 <= squared_mmd(X, np.random.default_rng(0).permutation(X), family) < 1e-14


def test_the_papers_clustering_table():
    found = {method: clustering_table(method) for method in ("greedy", "subset", "sharp")}
    assert_allclose(found["greedy"], [2.531689e-5, 1028.181], rtol=1e-6)
    assert found["sharp"][0] < 5e-7 < found["subset"][0] < found["greedy"][0]


def test_greedy_steps_are_the_best_and_no_swap_improves_a_subset():
    X, _ = wave(40, 2)
    chosen = [7]
    for _ in range(5):
        others = [i for i in range(40) if i not in chosen]
        chosen.append(min(others, key=lambda i: naive_mmd("matern32", X[[*chosen, i]], X)))
    assert_array_equal(select_centers(X, 6, "greedy", Matern(), start=[7]).indices, chosen)
    best = select_centers(X, 4, "subset", Matern()).indices
    swaps = [np.where(best == out, new, best) for out in best for new in set(range(40)) - set(best)]
    assert (
        min(naive_mmd("matern32", X[s], X) for s in swaps)
        >= naive_mmd("matern32", X[best], X) - 1e-12
    )


@pytest.mark.parametrize(("p", "batch_size"), [(1, 1), (2, 3), (np.inf, 2)])
def test_residual_centres_are_where_the_interpolant_errs_most(p, batch_size):
    X, y = wave(80)
    Y, chosen = np.column_stack([y, X[:, 1]]), [3]
    while len(chosen) < 13:
        K = reference_gram("matern32", X, X[chosen])
        errors = np.linalg.norm(Y - K @ np.linalg.solve(K[chosen], Y[chosen]), p, axis=1)
        chosen += np.argsort(-errors)[:batch_size].tolist()
    found = select_centers(X, 13, "residual", Matern(), Y, p=p, batch_size=batch_size, start=[3])
    assert_array_equal(found.indices, chosen)


def test_a_shortlist_does_nearly_as_well_as_single_steps():
    X, y = wave(1500)

    def worst_error(batch_size):
        rows = select_centers(X, 512, "residual", Matern(0.5), y, batch_size=batch_size).indices
        K = reference_gram("matern12", X, X[rows])
        return np.abs(y - K @ np.linalg.solve(K[rows], y[rows])).max()

    assert worst_error(None) < 1.05 * worst_error(1)


def test_greedy_holds_no_gram_matrix():
    X, _ = wave(12_000)
    with peak_memory() as peak:
        select_centers(X, 20)
    assert peak.megabytes < 30


@pytest.mark.parametrize("method", CENTER_METHODS)
def test_every_method_serves_every_user(method):
    X, y = wave(603)
    found = select_centers(np.repeat(X[:3], 4, axis=0), 5, method, y=np.repeat(y[:3], 4))
    assert found.centers.shape == (5, 3)
    assert (found.indices is None) == (method in ("kmeans", "sharp"))
    assert np.ptp(np.bincount(BalancedClustering(5, method).fit_predict(X, y))) == 1
    model = MultiscaleRegressor(Matern(), 1e-4, None, 4, centers=method).fit(X[:500], y[:500])
    assert rmse(model.predict(X[500:]), y[500:]) < 0.05


def test_balancing_by_discrepancy_is_optimal_for_its_centres():
    X, _ = wave(60, 2)
    kernel = Gaussian(0.4)
    model = BalancedClustering(4, "greedy", distance="discrepancy", kernel=kernel).fit(X)
    cost = kernel.discrepancy(X, select_centers(X, 4, "greedy", kernel).centers)
    seats = np.repeat(cost, 15, axis=1)
    assert_allclose(
        cost[np.arange(60), model.labels_].sum(), seats[linear_sum_assignment(seats)].sum()
    )
    assert_array_equal(model.predict(X), model.labels_)


def test_greedy_search_with_a_users_score():
    line = np.arange(9.0)
    found = greedy_search(
        lambda chosen: np.abs(line[:, None] - line[chosen]).min(axis=1), 3, start=[0]
    )
    assert_array_equal(found, [0, 8, 4])
    assert sorted(greedy_search(lambda _: np.full(5, -np.inf), 5, batch_size=2)) == [0, 1, 2, 3, 4]


def test_line_descent_solves_a_quadratic_and_caps_say_so():
    A, b = np.array([[3.0, 1], [1, 2]]), np.array([1.0, -1])
    problem = lambda x: x @ A @ x / 2 - b @ x, lambda x: A @ x - b, [5, 9]
    assert_allclose(line_descent(*problem).x, np.linalg.solve(A, b), atol=1e-5)
    with pytest.warns(ConvergenceWarning):
        assert not line_descent(*problem, max_iter=1).converged
    with pytest.warns(ConvergenceWarning):
        assert not select_centers(wave(200)[0], 9, "sharp", max_iter=1).converged


def test_the_default_width_leaves_no_large_hole_between_the_centres():
    X = np.random.default_rng(0).random((8000, 2))
    assert cdist(X, select_centers(X, 256).centers).min(axis=1).max() < 0.08


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.parametrize("n", [12, 256])
def test_a_high_norm_of_the_residuals_does_not_depend_on_their_unit(unit, n):
    X = np.random.default_rng(0).normal(size=(400, 3))
    chosen = (
        select_centers(X, n, "residual", Matern(0.5), k * np.sin(X), p=p)
        for k, p in ((unit, 1e4), (1, np.inf))
    )
    assert np.array_equal(*(centers.indices[:12] for centers in chosen))
