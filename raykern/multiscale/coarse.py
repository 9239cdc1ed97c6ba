"""The coarse level: one small model of all the rows, whose residuals the clusters fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raykern.linalg.least_squares import Basis, expansion_of, solve_normal_equations
from raykern.tuning.coarse_basis import coarse_ridge


@dataclass(frozen=True)
class CoarseModel:
    """x ↦ offset + Φ(x) coef. Without a basis it is the offset alone."""

    offset: np.ndarray
    basis: Basis | None
    coef: np.ndarray

    def predict(self, points: np.ndarray) -> np.ndarray:
        return self.offset + self._expansion(points)

    @cached_property
    def _expansion(self) -> Callable[[np.ndarray], np.ndarray]:
        if self.basis is None:
            return lambda points: np.zeros((len(points), 1))
        return expansion_of(self.basis, self.coef)

    def __reduce__(self) -> tuple:
        return CoarseModel, (self.offset, self.basis, self.coef)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """(n, t, d)."""
        if self.basis is None:
            return np.zeros((len(points), len(self.offset), points.shape[1]))
        return self.basis.gradient(points, self.coef)


def solve_coarse(
    offset: np.ndarray, basis: Basis | None, sums: np.ndarray, alpha: float
) -> CoarseModel:
    """From the `normal_equations` of the targets less their offset."""
    if basis is None:
        return CoarseModel(offset, None, np.empty((0, len(offset))))
    ridge = coarse_ridge(basis, alpha)
    return CoarseModel(offset, basis, solve_normal_equations(basis, sums, ridge)[0])
