import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from raykern.search.kd_order import cell_bounds, kd_order
from raykern.search.price_tree import tree_pays
from raykern.search.pricing import best_columns
from tests.support import seeds

PRICES = {
    "none": lambda Y, _: np.zeros(len(Y)),
    "noise": lambda Y, rng: rng.random(len(Y)),
    "steep": lambda Y, _: 50 * Y[:, 0] - 0.9 * (Y**2).sum(axis=1),
    "wild": lambda Y, rng: rng.standard_cauchy(len(Y)) ** 3,
}


@pytest.mark.parametrize("prices", PRICES)
@pytest.mark.parametrize("digits", [1, 15])
@pytest.mark.parametrize(("d", "m"), [(1, 700), (2, 2100), (5, 3), (12, 500)])
def test_trees_and_tiles_find_the_least_costs_plus_prices(prices, digits, d, m):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(1100, d)), rng.normal(size=(m, d)).round(digits)
    prices, cost = PRICES[prices](Y, rng), cdist(X, Y, "sqeuclidean")
    found = best_columns(None, X, Y, prices, 5)
    assert tree_pays(m, d) == (d <= 2)
    assert np.diff(np.sort(found.columns.astype(int))).all()
    assert_allclose(found.costs, np.take_along_axis(cost, found.columns, 1), atol=1e-12)
    assert_allclose(found.costs + prices[found.columns], np.sort(cost + prices)[:, :5], atol=1e-12)


@given(seeds, st.integers(1, 300), st.integers(0, 9))
def test_on_a_line_the_cells_are_in_order(seed, n, depth):
    points = np.random.default_rng(seed).integers(40, size=n)
    order = kd_order(points[:, None], depth)
    cells = np.split(points[order], cell_bounds(n, depth)[1:-1])
    assert_array_equal(np.sort(order), np.arange(n))
    assert_array_equal(np.concatenate(list(map(np.sort, cells))), np.sort(points))
