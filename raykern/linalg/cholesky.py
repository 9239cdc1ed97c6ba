"""The Cholesky factor of one Gram matrix, in the precision and with the jitter that it needs."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns.moments import column_sizes
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.linalg.device import Points, Triangle

JITTERS = (0.0, *np.logspace(-13, -1, 13).tolist())  # as shares of the kernel's variance
# With alpha=0, how far a prediction at a training row may miss, as a share of the target's spread.
INTERPOLATION_TOLERANCE = 1e-8
Precision = type[np.floating]


@dataclass(frozen=True)
class Factor:
    """L with L Lᵀ = K + diag(ridge) + jitter I."""

    triangle: Triangle
    jitter: float
    dtype: Precision

    def solve(self, B: np.ndarray) -> np.ndarray:
        """(L Lᵀ)⁻¹ B in float64, for B (m, t)."""
        size = column_sizes(B)  # targets may be of a size that float32 cannot hold
        return np.multiply(self.triangle.solve(B / size), size, order="C")

    def interpolates(self, coef: np.ndarray, spread: ArrayLike) -> bool:
        """Whether jitter, and rounding in K coef, stay within the tolerance."""
        size = np.abs(coef)
        miss = self.jitter * size.max(axis=0) + np.finfo(float).eps * size.sum(axis=0)
        return bool(np.all(miss <= INTERPOLATION_TOLERANCE * np.asarray(spread)))


def float32_is_safe(points: np.ndarray, ridge: float) -> bool:
    """Whether the ridge is 2000 times the rounding error of a float32 Gram entry.

    That error grows with |x|², because distances come from inner products.
    """
    return bool(ridge >= 2000 * np.finfo(np.float32).eps * max(1.0, squared_norms(points).mean()))


def variance_of(diagonal: np.ndarray) -> float:
    """What ridges and pivots are measured against: 1 for the built-in kernels."""
    return float(np.abs(diagonal).max()) or 1.0


def factorize(
    kernel: Kernel, points: Points, ridge: np.ndarray, try_float32: bool, n_last: int = 0
) -> Factor:
    """Factor K(points, points) + diag(ridge), with the least jitter that makes it definite."""
    unit = variance_of(points.diagonal(kernel))
    attempts: list[tuple[Precision, float]] = [(np.float64, share * unit) for share in JITTERS]
    if try_float32:
        attempts.insert(0, (np.float32, 0.0))
    for dtype, jitter in attempts:
        triangle = points.cholesky(kernel, ridge + jitter, dtype, n_last)
        # A pivot at the level of rounding passes by luck, and gives useless coefficients.
        rounding = 30 * np.finfo(dtype).eps * unit
        if triangle is not None and (jitter or triangle.least_pivot > rounding):
            return Factor(triangle, jitter, dtype)
    raise ValueError(
        f"The Gram matrix is not positive definite, even with a jitter of {0.1 * unit:g}."
    )


def extend(kernel: Kernel, points: Points, ridge: np.ndarray, factor: Factor) -> Factor | None:
    """The factor of all the points from that of the first ones, unless they make it singular."""
    triangle = points.extended(kernel, ridge + factor.jitter, factor.triangle)
    least = max(0.5 * ridge.min(), 1e-14 * variance_of(points.diagonal(kernel)))
    if triangle is not None and triangle.least_pivot > least:
        return replace(factor, triangle=triangle)
    return None
