"""Other costs, mass that stays behind, and a longer Y."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from raykern import TransportMap, match, transport_plan
from tests.support import clouds, peak_memory, rmse, seeds, weighted

costs = st.sampled_from(["sqeuclidean", "euclidean", "cosine"])
sizes, widths = st.integers(1, 250), st.sampled_from([1, 2, 5, 12])


def partial_optimum(C, a, b, amount):
    """By POT's network simplex, with a row and a column that take what stays."""
    padded = np.pad(C, (0, 1))
    padded[-1, -1] = 1 + 2 * C.max()
    a, b = np.append(a, max(b.sum() - amount, 0)), np.append(b, max(a.sum() - amount, 0))
    return ot.emd2(a, b, padded, numItermax=10**8)


@given(seeds, sizes, sizes, widths, costs, st.booleans())
def test_every_cost_agrees_with_pot(seed, n, m, d, cost, is_even):
    X, Y, a, b = weighted(n, n if is_even else m, d, seed, 1 - is_even)
    found, best = transport_plan(X, Y, a, b, cost=cost), ot.emd2(a, b, cdist(X, Y, cost))
    assert_allclose([found.cost, found.lower_bound], best, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("cost", ["euclidean", "cosine"])
@pytest.mark.parametrize("m", [1500, 1100])
def test_multiscale_takes_every_cost(cost, m):
    X, Y, a, b = weighted(1500, m, 3, spread=m < 1500)
    best = ot.emd2(a, b, cdist(X, Y, cost), numItermax=10**8)
    found = transport_plan(X, Y, a, b, "multiscale", cost=cost, certify=True)
    assert 0.97 * best < found.lower_bound <= best * (1 + 1e-12) <= found.cost * (1 + 1e-9)
    assert found.cost < 1.005 * best


def test_the_distance_between_equal_wide_points_is_zero():
    X = clouds(300, 20)[0]
    found = transport_plan(X, X[::-1], np.arange(1, 301), np.arange(300, 0, -1), cost="euclidean")
    assert found.cost < 1e-10 and match(X + 1e3, X[::-1] + 1e3, cost="euclidean").cost == 0


@given(seeds, sizes, sizes, widths, costs, st.sampled_from([0.01, 0.6, 0.95, 1]), st.booleans())
def test_a_share_of_the_mass_agrees_with_pot(seed, n, m, d, cost, mass, is_heavier):
    X, Y, a, b = weighted(n, m, d, seed)
    a, b, C = 3 * a, (3 + 2 * is_heavier) * b, cdist(X, Y, cost)
    found = transport_plan(X, Y, a, b, cost=cost, mass=mass)
    best = partial_optimum(C, a, b, 3 * mass)
    assert_allclose([found.cost, found.lower_bound], best, rtol=1e-8, atol=1e-12)
    assert_allclose(found.plan.sum(), 3 * mass, rtol=1e-11)
    assert (found.plan.sum(axis=1) <= a + 1e-12).all() and (
        found.plan.sum(axis=0) <= b + 1e-12
    ).all()


def test_no_more_than_the_share_moves_where_that_would_be_free():
    X = clouds(200, 2)[0].round(1)
    assert_allclose(transport_plan(X, X, mass=0.5).plan.sum(), 0.5)


@given(seeds, st.integers(1, 120), st.sampled_from([1, 40, 3000]), widths, costs, st.booleans())
def test_a_longer_y_agrees_with_scipy(seed, n, more, d, cost, has_repeats):
    X, Y = clouds(n + more, d, seed)
    X, Y = (X[:n].round(1) + 0.01, Y.round(1) + 0.01) if has_repeats else (X[:n], Y)
    found, C = match(X, Y, cost=cost), cdist(X, Y, cost)
    assert len(set(found.indices)) == n
    assert_allclose(found.cost, C[linear_sum_assignment(C)].mean(), rtol=1e-9, atol=1e-13)


def test_cases_that_crowd_round_few_controls_need_no_dense_matrix():
    rng = np.random.default_rng(0)
    cases, controls = rng.normal(3, 0.3, (300, 3)), rng.normal(size=(40_000, 3))
    match(cases[:5], controls[:3000])  # or the compiler's memory would count
    with peak_memory() as peak:
        found = match(cases, controls)
    C = cdist(cases, controls, "sqeuclidean")
    assert peak.megabytes < C.nbytes / 3e6
    assert_allclose([found.cost, found.lower_bound], C[linear_sum_assignment(C)].mean(), rtol=1e-9)


@pytest.mark.parametrize("alpha", [0, "auto"])
def test_a_map_leaves_outliers_behind(alpha):
    X, Y, Z = np.random.default_rng(0).normal(size=(3, 1000, 2))
    Y = Y + [2, 0]
    Y[:50] += 30
    with TransportMap(alpha=alpha, mass=0.95, random_state=0).fit(X, Y) as model:
        assert rmse(model.transform(Z), Z + [2, 0]) < 0.3 and 3 < model.cost_ < 4.5


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda X, Y: transport_plan(X, Y, mass=0), "from 1e-09 to 1"),
        (lambda X, Y: transport_plan(X, Y, mass=40), "from 1e-09 to 1"),
        (lambda X, Y: transport_plan(X, Y, mass=0.5, method="multiscale"), "method='exact'"),
        (lambda X, Y: transport_plan(X, Y, cost="kernel"), "'cosine'"),
        (lambda X, Y: match(X[:5], Y, "swap"), "method='exact'"),
        (lambda X, Y: match(X, Y[:5]), "Swap them"),
        (lambda X, Y: match(X, Y * (np.arange(20) != 7)[:, None], cost="cosine"), "Row 7 of Y"),
        (lambda X, Y: TransportMap(mass=0.5).fit(X, Y[:, :1]), "one space"),
    ],
)
def test_what_cannot_be_done_names_the_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call(*clouds(20, 2))


def test_a_vast_weight_is_room_without_limit():
    X, Y = clouds(200, 2)
    found = transport_plan(X, Y, np.full(200, 1 / 200), np.full(200, 1e12), mass=0.9)
    nearest = np.sort(cdist(X, Y, "sqeuclidean").min(axis=1))
    assert_allclose([found.plan.sum(), found.cost], [0.9, nearest[:180].sum() / 200], rtol=1e-9)
