import signal
import time
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from sklearn.exceptions import ConvergenceWarning

from raykern import linear_assignment
from raykern.search import swap_descent
from raykern.search.swaps import linear_swaps
from tests.support import seeds

KINDS = {
    "uniform": lambda rng, shape: rng.normal(size=shape),
    "ties": lambda rng, shape: rng.integers(3, size=shape),
    "constant": lambda rng, shape: np.ones(shape),
    "rank one": lambda rng, shape: np.outer(np.arange(shape[0]), np.arange(shape[1])),
    "tiny": lambda rng, shape: 1e-12 * rng.random(shape),
    "huge": lambda rng, shape: 1e300 * rng.normal(size=shape),
    "both": lambda rng, shape: rng.random(shape) * rng.choice([1e-12, 1e12], shape),
    "forbidden": lambda rng, shape: np.where(rng.random(shape) < 0.7, np.inf, rng.random(shape)),
}
shapes = st.tuples(st.integers(0, 30), st.integers(0, 30)) | st.just((230, 230))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=20)
@given(seed=seeds, shape=shapes)
def test_as_scipy(kind, seed, shape):
    cost = KINDS[kind](np.random.default_rng(seed), shape)
    kept = cost.copy()
    try:
        best = cost[linear_sum_assignment(cost)].sum()
    except ValueError:
        with pytest.raises(ValueError, match="infeasible"):
            linear_assignment(cost)
        return
    rows, columns = linear_assignment(cost)
    assert np.all(np.diff(rows) > 0)
    assert len(rows) == len(set(columns)) == min(shape)
    assert_allclose(cost[rows, columns].sum(), best, rtol=1e-11)
    assert_array_equal(cost, kept)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_invalid_entries_are_located(value):
    with pytest.raises(ValueError, match="row 1, column 0"):
        linear_assignment([[0, 1], [value, 2]])


@pytest.mark.parametrize("n_columns", [2500, 2501])
def test_ctrl_c_is_heard_within_a_second_or_two(n_columns):
    """The clock is this thread's own, so a busy machine cannot fail it."""
    cost, heard = np.outer(np.arange(2500), np.arange(n_columns)), []
    linear_assignment(cost[:200, :200])

    def hear(*_):
        heard.append(time.thread_time())
        if heard[-1] > heard[0] + 1.5:
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGVTALRM, hear)
    try:
        with suppress(KeyboardInterrupt):
            hear()
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05, 0.05)
            linear_assignment(cost)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert np.diff([*heard, time.thread_time()]).max() < 2


def gain_of(cost):
    return lambda i, j, s: cost[i, s[i]] + cost[j, s[j]] - cost[i, s[j]] - cost[j, s[i]]


@given(seeds)
def test_swap_descent_ends_in_a_local_minimum_and_the_compiled_form_agrees(seed):
    cost = np.random.default_rng(seed).random((20, 20))
    found, gain = swap_descent(gain_of(cost), 20), gain_of(cost)
    assert found.converged
    assert max(gain(i, j, found.permutation) for i in range(20) for j in range(i)) <= 0
    assert_array_equal(linear_swaps(cost, 0.0), found.permutation)


def test_swap_descent_says_when_it_hits_its_cap():
    start = np.arange(5)
    with pytest.warns(ConvergenceWarning):
        found = swap_descent(lambda i, j, s: 1.0, start, max_iter=3)
    assert (found.converged, sorted(found.permutation)) == (False, [0, 1, 2, 3, 4])
    assert_array_equal(start, np.arange(5))
