"""Descent over permutations by swaps: the paper's Algorithm 2."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns.checks import require_option
from raykern.parallel.jit import jit
from raykern.search.results import warn_unconverged


@dataclass(frozen=True)
class SwapResult:
    permutation: np.ndarray
    converged: bool
    n_iter: int


def swap_descent(
    gain: Callable[[int, int, np.ndarray], float], start: int | ArrayLike, *, max_iter: int = 1000
) -> SwapResult:
    """Swap σ[i] and σ[j] wherever gain(i, j, σ) > 0, until a sweep of all i < j finds no swap.

    `gain` is the cost of σ less the cost after that swap. `start` is the first σ, or its length
    to start from the identity. `max_iter` bounds the sweeps.
    """
    require_option("max_iter", max_iter, count_from=1)
    permutation = np.array(start)
    if permutation.ndim == 0:
        require_option("start", permutation.item(), count_from=0)
        permutation = np.arange(permutation.item())
    whole = permutation.ndim == 1 and permutation.dtype.kind in "iu"
    if not whole or len(np.unique(permutation)) < len(permutation):
        raise ValueError("start must be a length, or a list of distinct whole numbers.")
    shown = permutation.view()
    shown.flags.writeable = False
    for sweep in range(1, max_iter + 1):
        swapped = False
        for i, j in combinations(range(len(permutation)), 2):
            value = gain(i, j, shown)
            if value != value:
                raise ValueError(f"gain({i}, {j}, σ) is NaN.")
            if value > 0:
                permutation[i], permutation[j] = permutation[j], permutation[i]
                swapped = True
        if not swapped:
            return SwapResult(permutation, True, sweep)
    warn_unconverged("Swap descent", "raise max_iter.")
    return SwapResult(permutation, False, max_iter)


@jit()
def linear_swaps(cost: np.ndarray, least_gain: float) -> np.ndarray:
    """The same descent from the identity, compiled, for the cost Σᵢ cost[i, σ[i]]."""
    n = len(cost)
    permutation, paid, swapped = np.arange(n), np.diag(cost).copy(), True
    while swapped:
        swapped = False
        for i in range(n):
            for j in range(i + 1, n):
                mine, theirs = cost[i, permutation[j]], cost[j, permutation[i]]
                if paid[i] + paid[j] - mine - theirs > least_gain:
                    permutation[i], permutation[j] = permutation[j], permutation[i]
                    paid[i], paid[j], swapped = mine, theirs, True
    return permutation
