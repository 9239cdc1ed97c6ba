"""The likelihood of targets y ~ N(0, amplitude² G), at the amplitude that suits them best."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from raykern.gp.dense import cholesky_with_ridge, inverse
from raykern.linalg import blas


@dataclass(frozen=True)
class Evidence:
    """All that the likelihood needs to know. That of independent sets of rows adds up."""

    energy: np.ndarray  # yᵀG⁻¹y of each target
    count: float  # of the rows
    log_determinant: float = np.nan  # of G, which the amplitude does not need

    def __add__(self, other: "Evidence") -> "Evidence":
        log_determinant = self.log_determinant + other.log_determinant
        return Evidence(self.energy + other.energy, self.count + other.count, log_determinant)

    @property
    def amplitude(self) -> np.ndarray:
        return np.sqrt(self.energy / self.count)

    @property
    def deviance(self) -> float:
        """−2 log p, less a constant, as a mean over the targets that vary."""
        logs = np.log(self.energy[self.energy > 0])
        return float(self.count * logs.mean() + self.log_determinant)


def evidence_of_means(K: np.ndarray, ridges: np.ndarray, targets: np.ndarray) -> Evidence:
    """Of distinct rows' mean targets (m, t), for G = K + diag(ridges)."""
    L = cholesky_with_ridge(K, ridges)
    whitened = solve_triangular(L, targets, lower=True, check_finite=False)
    return Evidence((whitened**2).sum(axis=0), len(K), 2 * np.log(L.diagonal()).sum())


def evidence_of_scatter(squares: np.ndarray, freedom: float, alpha: float) -> Evidence:
    """Of the sums of squares (t,) about repeated rows' means. Only noise can explain them."""
    if not alpha:
        return Evidence(np.zeros(len(squares)), 0, 0.0)
    return Evidence(squares / alpha, freedom, freedom * np.log(alpha))


def deviance_and_gradient(
    K: np.ndarray, ridges: np.ndarray, targets: np.ndarray
) -> tuple[float, np.ndarray]:
    """With one amplitude for all the targets. With a = G⁻¹y, its derivative by G (m, m) is
    G⁻¹ − m a aᵀ / yᵀa."""
    by_gram, log_determinant = inverse(K, ridges)
    coef = by_gram @ targets
    energy = abs(np.vdot(targets, coef)) + 1e-100
    blas.subtract_product(coef, coef * (len(K) / energy), by_gram.T)
    return Evidence(np.array([energy]), len(K), log_determinant).deviance, by_gram
