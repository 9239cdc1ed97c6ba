import numpy as np
import ot
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from raykern import match, transport_plan
from raykern.kernels import Matern
from raykern.parallel.backend import Backend
from raykern.transport.instance import Instance
from raykern.transport.matcher import Matcher
from raykern.transport.planner import planned
from tests.support import clouds, peak_memory, seeds, small_and_large, weighted


def optimum(X, Y, a, b):
    return ot.emd2(a, b, cdist(X, Y, "sqeuclidean"), numItermax=10**8)


def assert_sound(found, X, Y, a, b):
    """Even the lightest point's mass is right to nine digits."""
    plan = found.plan.tocoo()
    assert plan.shape == (len(X), len(Y)) and plan.nnz < len(X) + len(Y) and plan.data.min() > 0
    for sums, weights in (plan.sum(axis=1), a), (plan.sum(axis=0), b):
        assert_allclose(sums, weights, rtol=1e-9)
        assert_allclose(sums, weights, rtol=0, atol=1e-12 * a.sum())
    assert_allclose(found.cost, plan.data @ ((X[plan.row] - Y[plan.col]) ** 2).sum(axis=1))


@given(
    seeds,
    st.integers(1, 300),
    st.integers(1, 300),
    st.sampled_from([1, 2, 5, 12, 80]),
    st.sampled_from([0, 1, 7]),
)
def test_exact_agrees_with_pot_and_bounds_itself(seed, n, m, d, spread):
    problem = weighted(n, m, d, seed, spread)
    found = transport_plan(*problem)
    assert_sound(found, *problem)
    assert_allclose([found.cost, found.lower_bound], optimum(*problem), rtol=1e-9)


def hard_problems():
    X, Y, a, b = weighted(1500, 900, 2)
    rng, grid = np.random.default_rng(0), np.indices((36, 36)).reshape(2, -1).T.astype(float)
    blobs = (np.exp(-((grid - centre) ** 2).sum(axis=1) / 30) for centre in ([9, 12], [25, 20]))
    light = a * np.where(np.arange(1500) % 2, 1, 1e-12)
    yield "zero weights", X, Y, a * (X[:, 0] > 0), b * (rng.random(900) < 0.5)
    yield "weights 1e12 apart", X, Y, light, b * np.where(Y[:, 0] > 0, 1, 1e-12)
    yield "one giant", X, Y, np.append(1e12, np.ones(1499)), b
    yield "a light outlier", np.vstack([[1e4, 0], X[1:]]), Y, light, b
    yield "repeated points", X.round(1), Y.round(0), a, b
    yield "identical points", np.ones((1500, 2)), np.ones((900, 2)), a, b
    yield "a point and a cloud", X[:1], Y, a[:1], b
    yield "a few and many", X[:7], np.vstack([Y, X]), a[:7], np.ones(2400)
    many = np.vstack([Y, X, X * Y.std(axis=0) + 1, -Y])
    yield (
        "a few and very many",
        X[:40],
        many,
        a[:40] * np.where(X[:40, 0] > 0, 1, 1e-12),
        np.ones(4800),
    )
    yield (
        "a few and a grid",
        grid[::37] + 0.5,
        np.vstack([grid, grid + [36, 0]]),
        np.ones(36),
        np.ones(2592),
    )
    yield "sizes that divide", X, Y[:500], np.ones(1500), np.ones(500)
    yield "images", grid, grid, *blobs
    yield "the same cloud", X, X[::-1], a, a[::-1]
    yield "a line", X[:, :1] * [1, 2], Y, a, b
    yield "far apart", X + 1e6, Y + 1e6 + 5, a, b
    yield "tiny", 1e-6 * X, 1e-6 * Y, a, b


HARD = {name: (X, Y, a / a.sum(), b / b.sum()) for name, X, Y, a, b in hard_problems()}


@pytest.mark.parametrize("name", HARD)
def test_hard_problems_are_ordinary(name):
    X, Y, a, b = problem = HARD[name]
    unit = np.ptp(Y) or 1  # POT's tolerances are absolute
    best = optimum(X / unit, Y / unit, a, b) * unit**2
    for method, excess in ("exact", 1e-8), ("multiscale", 0.003):
        found = transport_plan(*problem, method, certify=True)
        assert_sound(found, *problem)
        assert found.converged and found.cost <= best * (1 + excess) + 1e-15 * unit**2
        assert found.lower_bound <= best * (1 + 1e-12)


def test_the_lightest_rows_have_their_best_partners_too():
    X, Y, a, b = weighted(400, 300, 1)
    a[::2] *= 1e-14
    plan = transport_plan(X, Y, a / a.sum(), b).plan
    means = plan @ Y[:, 0] / plan.sum(axis=1)
    assert np.diff(means[np.argsort(X[:, 0])]).min() > -1e-12


@small_and_large("d, duality_gap", (2, 0.003), (3, 0.005), (20, 0.01))
def test_multiscale_is_nearly_exact_and_proves_it(d, duality_gap, monkeypatch):
    monkeypatch.setattr("raykern.transport.multiscale_plan.TOP_ROWS", 512)
    problem = weighted(5000, 3000, d)
    best, found = transport_plan(*problem), transport_plan(*problem, "multiscale", certify=True)
    assert_sound(found, *problem)
    assert (
        (1 - duality_gap) * found.cost < found.lower_bound <= best.cost <= found.cost * (1 + 1e-12)
    )


def test_a_bound_that_skips_the_finest_levels_is_still_true(monkeypatch):
    monkeypatch.setattr("raykern.transport.multiscale_plan.TOP_ROWS", 128)
    monkeypatch.setattr("raykern.transport.certificate.FINE_ENOUGH", 1.0)
    problem = weighted(3000, 2000, 2)
    best, found = transport_plan(*problem), transport_plan(*problem, "multiscale", certify=True)
    assert 0.9 * best.cost < found.lower_bound <= best.cost


def test_multiscale_ignores_the_workers_and_certifies_only_when_asked():
    problem = weighted(2000, 1500, 2)
    one, three = (transport_plan(*problem, "multiscale", n_workers=count) for count in (1, 3))
    assert one.lower_bound is None and not (one.plan != three.plan).nnz


@pytest.mark.parametrize("kernel", [Matern(1.5), Matern(0.5) + Matern(2.5, 3.0)])
def test_a_kernel_cost_agrees_with_pot(kernel):
    X, Y, a, b = weighted(300, 200, 3)
    cost = kernel.diagonal(X)[:, None] + kernel.diagonal(Y) - 2 * kernel.block(X, Y)
    found = planned(Matcher("exact", Backend("local"), 0), Instance(kernel, X, Y, a, b))
    assert_allclose([found.cost, found.lower_bound], ot.emd2(a, b, cost), rtol=1e-9)


def test_masses_keep_their_units_and_callers_keep_their_arrays():
    X, Y, a, b = weighted(60, 40, 2)
    counts, best = 500 * b, optimum(X, Y, ot.unif(60), b)
    counts.flags.writeable = X.flags.writeable = False
    assert_sound(found := transport_plan(X, Y, b=counts), X, Y, np.full(60, 500 / 60), counts)
    assert_allclose([found.cost, found.lower_bound], 500 * best)
    assert_sound(transport_plan(X, Y), X, Y, ot.unif(60), ot.unif(40))
    assert_sound(transport_plan(X[:40], Y), X[:40], Y, ot.unif(40), ot.unif(40))
    assert transport_plan(X, Y, a.astype("f4"), b.astype("f4")).plan.sum() == pytest.approx(1)


def test_no_dense_matrix_is_held():
    problem = weighted(9000, 6000, 2)
    transport_plan(*weighted(300, 200, 2))
    with peak_memory() as peak:
        transport_plan(*problem)
    assert peak.megabytes < 40  # the matrix has 432


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"a": [1, 1, 1], "b": [1, 1]}, r"a sums to 3 and b to 2.*a / a.sum\(\)"),
        ({"a": [1, 1]}, "X has 3 rows and a has shape"),
        ({"b": [1, -1]}, "b is -1.0 at row 1"),
        ({"b": [np.nan, 1]}, "b is nan at row 0"),
        ({"a": [0, 0, 0]}, "a is zero in every row"),
        ({"a": [1e308] * 3}, "too large"),
        ({"a": "mass"}, "a must hold a number for each row of X"),
        ({"method": "swap"}, "^method must be"),
        ({"certify": "yes"}, "certify must be True or False"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        transport_plan(np.eye(3), np.eye(3)[:2], **options)


@pytest.mark.parametrize("far", [1e4, 1e6])
def test_a_shared_outlier_does_not_loosen_the_blocks(far):
    X, Y, a, b = weighted(700, 500, 2, spread=0)
    both = np.vstack([X, [far, far]]), np.vstack([Y, [far, far]])
    found = transport_plan(*both, [5] * 701, [7] * 500 + [5], "multiscale")
    assert found.cost < 1.003 * 3500 * optimum(X, Y, a, b)


@pytest.mark.parametrize("d", [2, 12])
def test_an_optimum_that_rounding_hides_is_not_claimed(d):
    X, Y, a, b = weighted(700, 500, d, spread=0)
    with pytest.warns(ConvergenceWarning, match="Rounding"):
        found = transport_plan(np.vstack([X, X + 1e9]), np.vstack([Y, Y + 1e9]))
    assert not found.converged and found.lower_bound <= optimum(X, Y, a, b)


@pytest.mark.parametrize("d", [2, 12])
@pytest.mark.parametrize("solve", [match, transport_plan])
def test_nor_is_it_claimed_for_clouds_of_equal_size(solve, d):
    X, Y = np.random.default_rng(0).standard_normal((2, 300, d))
    assert solve(np.vstack([X, X + 1e3]), np.vstack([Y, Y + 1e3])).converged
    with pytest.warns(ConvergenceWarning, match="Rounding"):
        assert not solve(np.vstack([X, X + 1e9]), np.vstack([Y, Y + 1e9])).converged


@pytest.mark.filterwarnings("error")
def test_a_weight_of_1e300_overflows_nothing():
    X, Y, a, b = weighted(1500, 900, 2)
    a[0] = b[0] = 1e300
    found = transport_plan(X, Y, a / a.sum(), b / b.sum(), "multiscale", certify=True)
    assert_allclose([found.cost, found.lower_bound], ((X[0] - Y[0]) ** 2).sum())


@pytest.mark.parametrize("function", [transport_plan, match])
def test_the_same_columns_in_another_order_get_a_warning(function):
    frame = pd.DataFrame(clouds(9, 2)[0], columns=["u", "v"])
    with pytest.warns(UserWarning, match=r"by position.*Y\[X.columns\]"):
        function(frame, frame[["v", "u"]])
