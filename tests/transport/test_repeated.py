"""Potentials, starts from an earlier result, and a reference that stays."""

import io
import pickle

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from raykern import TransportTarget, match, transport_plan
from raykern.kernels import Gaussian
from raykern.transport import exact, problem
from tests.support import clouds, seeds, weighted

costs = st.sampled_from(["sqeuclidean", "euclidean", "cosine"])
sizes, widths = st.integers(1, 200), st.sampled_from([1, 2, 5, 12])


def assert_feasible(potentials, C):
    f, g = potentials
    assert (f[:, None] + g - C).max() <= 1e-9 * C.mean() + 1e-14


@given(seeds, sizes, sizes, widths, costs, st.sampled_from([None, 0.7]))
def test_a_plans_potentials_prove_its_cost(seed, n, m, d, cost, mass):
    X, Y, a, b = weighted(n, m, d, seed)
    a[1::3] = b[2::5] = 0
    X, a, b = 3 * X + 5, 2 * a / a.sum(), 2 * b / b.sum()
    found = transport_plan(X, Y, a, b, cost=cost, mass=mass)
    f, g = found.potentials
    assert_feasible((f, g), cdist(X, Y, cost))
    kept = 2 * (1 - (mass or 1)) * (f.max() + g.max())
    assert_allclose(a @ f + b @ g - kept, found.cost, rtol=1e-9, atol=1e-12)


@given(seeds, sizes, st.sampled_from([0, 30]), widths, costs)
def test_a_matchings_potentials_prove_its_cost(seed, n, more, d, cost):
    X, Y = clouds(n + more, d, seed)
    found = match(X[:n], Y, cost=cost)
    assert_feasible(found.potentials, cdist(X[:n], Y, cost))
    assert_allclose(sum(map(np.sum, found.potentials)) / n, found.cost, rtol=1e-9, atol=1e-12)


def test_potentials_under_a_kernel_and_after_the_caller_changes_its_arrays():
    X, Y = clouds(100, 3)
    C, kernel = cdist(X, Y, "sqeuclidean"), Gaussian(0.7)
    plain, by_kernel = match(X, Y), match(X, Y, cost="kernel", kernel=kernel)
    both = (plain, C), (by_kernel, kernel.discrepancy(X, Y))
    X[:] = 0
    for found, each in both:
        assert_feasible(found.potentials, each)
        assert_allclose(sum(map(np.mean, found.potentials)), found.cost, rtol=1e-9)


@pytest.mark.parametrize("certify", [False, True])
@pytest.mark.parametrize(
    ("method", "m"), [("multiscale", 900), ("multiscale", 1200), ("swap", 1200)]
)
def test_an_inexact_methods_potentials_give_its_bound(method, m, certify):
    X, Y, a, b = weighted(1200, m, 2, spread=0)
    solve = match if m == 1200 else transport_plan
    found = solve(X, Y, method=method, certify=certify)
    assert_feasible(found.potentials, cdist(X, Y, "sqeuclidean"))
    value = a @ found.potentials[0] + b @ found.potentials[1]
    assert 0.97 * found.cost < value <= found.cost and value >= (found.lower_bound or 0) - 1e-9


def moved(*arrays, by=1e-3):
    rng = np.random.default_rng(5)
    return [array + by * rng.normal(size=array.shape) for array in arrays]


def refuse(*_):
    raise AssertionError("It began again from the coarse levels.")


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "cosine"])
@pytest.mark.parametrize("mass", [None, 0.8])
@pytest.mark.parametrize(("n", "m", "spread"), [(400, 250, 1), (250, 400, 1), (300, 300, 0)])
def test_a_start_leads_to_the_same_optimum(n, m, spread, mass, cost, monkeypatch):
    X, Y, a, b = weighted(n, m, 3, spread=spread)
    X[1] = X[0]
    first = pickle.loads(pickle.dumps(transport_plan(X, Y, a, b, cost=cost, mass=mass)))
    anew = transport_plan(*moved(X, Y), a, b, cost=cost, mass=mass)
    for cold in "solve_levels", "solve":
        monkeypatch.setattr(exact, cold, refuse)
    again = transport_plan(*moved(X, Y), a, b, cost=cost, mass=mass, start=first)
    assert_allclose([again.cost, again.lower_bound], anew.cost, rtol=1e-10)
    assert_allclose(again.plan.sum(axis=0), anew.plan.sum(axis=0), atol=1e-12)


@pytest.mark.parametrize(("n", "m", "d"), [(4500, 4500, 2), (60, 3000, 4)])
def test_a_matching_goes_on_from_the_last_one_again_and_again(n, m, d, monkeypatch):
    X, Y = clouds(m, d)
    X, found = X[:n], match(X[:n], Y)
    anew = match(*moved(X, Y, by=3e-3))
    monkeypatch.setattr(exact, "solve_levels", refuse)
    for step in 1e-3, 2e-3, 3e-3:
        found = match(*moved(X, Y, by=step), start=found)
    assert_array_equal(found.indices, anew.indices)


@pytest.mark.parametrize(
    ("method", "m"), [("multiscale", 2000), ("multiscale", 3000), ("swap", 3000)]
)
def test_an_inexact_method_keeps_what_its_start_had_won(method, m):
    X, Y = clouds(3000, 2)
    solve = match if m == 3000 else transport_plan
    first = solve(X, Y[:m])
    assert solve(X + 7, Y[:m], method=method, start=first).cost == pytest.approx(
        solve(X + 7, Y[:m]).cost, rel=1e-10
    )


def test_a_start_that_is_of_no_use_does_no_harm():
    X, Y, a, b = weighted(300, 200, 2)
    first = transport_plan(X, Y, a, b)
    for changed in (X[::-1], Y, a, b), (X, Y, a[::-1].copy(), b):
        best = ot.emd2(*changed[2:], ot.dist(*changed[:2]))
        assert_allclose(transport_plan(*changed, start=first).cost, best, rtol=1e-9)
    with pytest.raises(ValueError, match=r"\(300, 2\).*\(299, 2\)"):
        transport_plan(X[1:], Y, start=first)
    with pytest.raises(ValueError, match="result of match or transport_plan; got tuple"):
        transport_plan(X, Y, start=first.potentials)


def test_pickles_hold_no_internal_class():
    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            public = "Matching", "TransportPlan", "TransportTarget"
            assert not module.startswith("raykern") or name in public, name
            return super().find_class(module, name)

    X, Y = clouds(30, 2)
    made = (
        match(X, Y, cost="euclidean"),
        match(X, Y, cost="kernel"),
        TransportTarget(Y, np.arange(30)),
    )
    plain, by_kernel, target = Strict(io.BytesIO(pickle.dumps(made))).load()
    assert_array_equal(plain.potentials, made[0].potentials)
    assert (by_kernel.cost, target.plan(X).cost) == (made[1].cost, made[2].plan(X).cost)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "cosine"])
@pytest.mark.parametrize("has_weights", [False, True])
def test_a_target_gives_what_separate_calls_do(cost, has_weights):
    X, Y, a, b = weighted(2600, 2500, 3)
    b, Y[7] = 5 * b if has_weights else None, Y[8]
    batches = [X[:1], 2 * X[:60] + 4, X[:400], X, (X[:50], 5 * a[:50] / a[:50].sum())]
    with TransportTarget(Y, b, cost=cost, n_workers=2) as target:
        plans = target.plans(iter(batches))
    for batch, found in zip(batches, plans, strict=True):
        rows, weights = batch if isinstance(batch, tuple) else (batch, None)
        alone = transport_plan(rows, Y, weights, b, cost=cost)
        assert_allclose([found.cost, found.lower_bound], alone.cost, rtol=1e-9)
        assert_allclose(found.plan.sum(axis=0), alone.plan.sum(axis=0), rtol=1e-9)
    assert_feasible(plans[1].potentials, cdist(batches[1], Y, cost))
    assert target.plan(X[:400]).cost == plans[2].cost and target.plans([]) == []


def test_a_target_matches_and_names_a_bad_batch():
    X, Y = clouds(2000, 3)
    target = TransportTarget(Y)
    assert_array_equal(target.match(X[:50]).indices, match(X[:50], Y).indices)
    with pytest.raises(ValueError, match="batch 1"):
        target.plans([X[:5], np.full((3, 3), np.nan)])
    with pytest.raises(ValueError, match="b is uneven"):
        TransportTarget(Y, np.arange(2000)).match(X[:5])


def test_a_batch_prepares_only_itself(monkeypatch):
    X, Y = clouds(3000, 2)
    target, sizes, original = TransportTarget(Y), [], problem._leaf_order
    monkeypatch.setattr(problem, "_leaf_order", lambda P: sizes.append(len(P)) or original(P))
    target.plan(X[:70]), target.match(X[:80])
    assert sizes == [70, 80]


def test_rows_without_weight_have_potentials_beside_a_single_point():
    X = np.array([[0.0], [1], [3]])
    for weights in ([1, 0, 0], None), (None, [0, 1, 0]):
        assert_feasible(transport_plan(X, X, *weights).potentials, cdist(X, X, "sqeuclidean"))
