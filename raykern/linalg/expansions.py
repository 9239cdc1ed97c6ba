"""Kernel expansions, x ↦ Σⱼ k(x, centreⱼ) coefⱼ, that are ready to answer many small queries."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from raykern.kernels import lanes
from raykern.kernels.base import Combined, Kernel
from raykern.kernels.compiled import Formula, largest_exponent, profile
from raykern.kernels.stationary import Stationary
from raykern.kernels.strips import QUERIES, WIDEST, as_strips, strip_distances
from raykern.parallel.jit import jit, read_only
from raykern.parallel.threads import one_blas_thread

MOST_TARGETS = 16  # with more, a matrix product sums them sooner
_CUTOFF = largest_exponent(8)


class Expansion(Protocol):
    def add_to(
        self, total: np.ndarray, points: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> None:
        """total[rows] += weights × its values at points[rows], for distinct rows."""


def values_of(expansion: Expansion, points: np.ndarray, n_targets: int) -> np.ndarray:
    total = np.zeros((len(points), n_targets))
    expansion.add_to(total, points, np.arange(len(points)), np.ones(len(points)))
    return total


@dataclass(frozen=True)
class Unfused:
    """For any kernel and device: a function of the points, through blocks of the Gram matrix."""

    function: Callable[[np.ndarray], np.ndarray]

    def add_to(
        self, total: np.ndarray, points: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> None:
        with one_blas_thread():
            total[rows] += weights[:, None] * self.function(points[rows])


class _Term(NamedTuple):
    """A built-in kernel in its own units, which (x − origin) × gain is in."""

    formula: Formula
    origin: np.ndarray
    gain: np.ndarray
    strips: np.ndarray
    coef: np.ndarray  # (t, m)


@dataclass(frozen=True)
class Fused:
    """Distances, profile and product in one compiled loop. No row's sum depends on the others."""

    terms: list[_Term]

    def add_to(
        self, total: np.ndarray, points: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> None:
        points, count = read_only(points, float), min(len(rows), QUERIES)
        queries = np.empty((count, points.shape[1]))
        tile = np.empty((count, self.terms[0].coef.shape[1]))
        for term in self.terms:
            _add_values(*term, total, points, rows, weights, queries, tile)


def fused(
    kernel: Kernel, centers: np.ndarray, coef: np.ndarray, origin: np.ndarray, length: float = 1.0
) -> Fused | None:
    """x ↦ K((x − origin) / length, centers) coef, if the compiled loop can do it, and sooner."""
    (_, d), terms = centers.shape, []
    if d > WIDEST or coef.shape[1] > MOST_TARGETS:
        return None
    for weight, term in _summands(kernel):
        if not (isinstance(term, Stationary) and term.is_built_in):
            return None
        units, formula = term.column_lengths(d), term.with_length(1.0).formula
        assert formula is not None
        arrays = origin, 1 / (units * length), as_strips(centers / units, np.dtype(float))
        inputs = (read_only(array, float) for array in (*arrays, weight * coef.T))
        terms.append(_Term(formula, *inputs))
    return Fused(terms)


def _summands(kernel: Kernel | float, weight: float = 1.0) -> Iterator[tuple[float, object]]:
    if isinstance(kernel, Combined) and kernel.operation == "sum":
        yield from _summands(kernel.left, weight)
        yield from _summands(kernel.right, weight)
    elif isinstance(kernel, Combined) and not isinstance(kernel.left, Kernel):
        yield from _summands(kernel.right, weight * kernel.left)
    else:
        yield weight, kernel


@jit()
def _add_values(
    formula: Formula,
    origin: np.ndarray,
    gain: np.ndarray,
    strips: np.ndarray,
    coef: np.ndarray,
    total: np.ndarray,
    points: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    queries: np.ndarray,
    tile: np.ndarray,
) -> None:
    """`queries` (QUERIES, d) and `tile` (QUERIES, m) are scratch."""
    (t, m), zero = coef.shape, np.intp(0)  # Numba would compile its callees again for a literal
    for first in range(0, len(rows), QUERIES):
        count = min(QUERIES, len(rows) - first)
        for i in range(count):
            for k in range(len(origin)):
                queries[i, k] = (points[rows[first + i], k] - origin[k]) * gain[k]
        strip_distances(formula.manhattan, queries, zero, count, strips, zero, tile)
        profile(formula, tile, zero, count * m, _CUTOFF)
        for i in range(count):
            for target in range(t):
                sums = lanes.zeros(tile)
                for j in range(0, m, lanes.BYTES // tile.itemsize):
                    values = lanes.load_before(tile, i * m + j, (i + 1) * m)
                    sums = sums + values * lanes.load_before(coef, target * m + j, (target + 1) * m)
                total[rows[first + i], target] += weights[first + i] * lanes.total(sums)
