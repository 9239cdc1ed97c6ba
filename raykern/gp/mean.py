"""The mean function, whose residuals a process fits. A fit's coarse level is one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from raykern.gp.sparse import SparsePosterior
from raykern.linalg.cholesky import variance_of
from raykern.linalg.least_squares import Basis, KernelBasis, expansion_of, solve_normal_equations

# With less, least squares swings wildly where the rows are sparse.
LEAST_RIDGE = 1e-4


@dataclass(frozen=True)
class MeanFunction:
    """x ↦ offset + Φ(x) coef. Without a basis it is the offset alone."""

    offset: np.ndarray
    basis: Basis | None = None
    coef: np.ndarray = field(default_factory=lambda: np.empty(0))
    posterior: SparsePosterior | None = None  # of a pooled fit, whose clusters may add nothing

    def predict(self, points: np.ndarray) -> np.ndarray:
        return self.offset + self._expansion(points)

    @cached_property
    def _expansion(self) -> Callable[[np.ndarray], np.ndarray]:
        if self.basis is None:
            return lambda points: np.zeros((len(points), 1))
        return expansion_of(self.basis, self.coef)

    def __reduce__(self) -> tuple:
        return MeanFunction, (self.offset, self.basis, self.coef, self.posterior)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """(n, t, d)."""
        if self.basis is None:
            return np.zeros((len(points), len(self.offset), points.shape[1]))
        return self.basis.gradient(points, self.coef)


def solve_mean(
    offset: np.ndarray, basis: Basis | None, sums: np.ndarray, alpha: float, pools: bool = False
) -> MeanFunction:
    """From the `normal_equations` of the targets less their offset. One that `pools` is a sparse
    Gaussian process, whose ridge the likelihood chose for it."""
    if basis is None:
        return MeanFunction(offset, None, np.empty((0, len(offset))))
    root = mean_root(basis, sums[:, : len(basis)], alpha, pools)
    coef = root @ (root.T @ sums[:, len(basis) :])
    if pools and isinstance(basis, KernelBasis):
        posterior = SparsePosterior(basis, np.zeros(len(basis.centers)), root * alpha**0.5)
        return MeanFunction(offset, basis, coef, posterior)
    return MeanFunction(offset, basis, coef)


def mean_root(basis: Basis, gram: np.ndarray, alpha: float, pools: bool) -> np.ndarray:
    """S, with which the coefficients are S Sᵀ Φᵀ targets."""
    is_process = pools and isinstance(basis, KernelBasis)
    return solve_normal_equations(basis, gram, alpha if is_process else mean_ridge(basis, alpha))[1]


def mean_ridge(basis: Basis, alpha: float) -> float:
    return max(alpha, LEAST_RIDGE * variance_of(basis.penalty().diagonal()))
