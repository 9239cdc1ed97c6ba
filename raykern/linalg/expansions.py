"""Kernel expansions, x ↦ Σⱼ k(x, centreⱼ) coefⱼ, that are ready to answer many small queries."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns.moments import column_sizes
from raykern.kernels import lanes
from raykern.kernels.base import Combined, Kernel
from raykern.kernels.compiled import Formula, largest_exponent, profile, squared_norms
from raykern.kernels.stationary import Stationary
from raykern.kernels.strips import QUERIES, WIDEST, as_strips, strip_distances
from raykern.parallel.jit import jit, read_only
from raykern.parallel.threads import one_blas_thread

MOST_TARGETS = 16  # with more, a matrix product sums them sooner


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
    coef: np.ndarray  # (t, m), in the strips' precision
    sizes: np.ndarray  # (t,), by which those are multiplied
    cutoff: float


@dataclass(frozen=True)
class Fused:
    """Distances, profile and product in one compiled loop. No row's sum depends on the others."""

    terms: list[_Term]

    def add_to(
        self, total: np.ndarray, points: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> None:
        points, count = read_only(points, float), min(len(rows), QUERIES)
        coef = self.terms[0].coef
        queries = np.empty((count, points.shape[1]), coef.dtype)
        tile = np.empty((count, coef.shape[1]), coef.dtype)
        for term in self.terms:
            _add_values(*term, total, points, rows, weights, queries, tile)


def fused(
    kernel: Kernel,
    centers: np.ndarray,
    coef: np.ndarray,
    origin: np.ndarray,
    length: float = 1.0,
    tolerance: ArrayLike = 0.0,
) -> Fused | None:
    """x ↦ K((x − origin) / length, centers) coef, if the compiled loop can do it, and sooner.

    It is in float32 if that rounds each target's values by less than its `tolerance`.
    """
    (_, d), summands = centers.shape, list(_summands(kernel))
    built_in = [(w, k) for w, k in summands if isinstance(k, Stationary) and k.is_built_in]
    if d > WIDEST or coef.shape[1] > MOST_TARGETS or len(built_in) < len(summands):
        return None
    placed = [centers / term.column_lengths(d) for _, term in built_in]
    sizes = np.ones(coef.shape[1])
    if is_single := bool(np.all(tolerance)):
        rounding = sum(abs(w) * _rounding(at, coef) for (w, _), at in zip(built_in, placed))
        is_single = bool(np.all(np.less(rounding, tolerance)))
    if is_single:  # whose range the targets may exceed
        sizes = column_sizes(coef)
    dtype, terms = np.dtype(np.float32 if is_single else float), []
    for (weight, term), at in zip(built_in, placed):
        formula, gain = term.with_length(1.0).formula, 1 / (term.column_lengths(d) * length)
        assert formula is not None
        arrays = read_only(origin, float), read_only(gain, float), as_strips(at, dtype)
        scaled = read_only((coef / sizes).T, dtype), read_only(weight * sizes)
        terms.append(_Term(formula, *arrays, *scaled, largest_exponent(dtype.itemsize)))
    return Fused(terms)


def _rounding(centers: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """Of each target's sum in float32. A kernel's value errs as its centre does, if that is more
    than a length scale from the origin, and the terms' errors are independent."""
    reach, sizes = np.maximum(squared_norms(centers), 1), column_sizes(coef)
    return np.finfo(np.float32).eps * np.sqrt(reach @ (coef / sizes) ** 2) * sizes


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
    sizes: np.ndarray,
    cutoff: float,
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
        profile(formula, tile, zero, count * m, cutoff)
        for i in range(count):
            for target in range(t):
                sums = lanes.zeros(tile)
                for j in range(0, m, lanes.BYTES // tile.itemsize):
                    values = lanes.load_before(tile, i * m + j, (i + 1) * m)
                    sums = sums + values * lanes.load_before(coef, target * m + j, (target + 1) * m)
                value = sizes[target] * lanes.total(sums)
                total[rows[first + i], target] += weights[first + i] * value
