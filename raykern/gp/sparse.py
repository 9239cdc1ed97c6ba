"""What is left unknown of a function that was fitted on centres."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raykern.gp.exact import Process, straddle
from raykern.kernels.compiled import squared_norms
from raykern.linalg.cholesky import Factor, factorize
from raykern.linalg.cpu import CpuDevice
from raykern.linalg.least_squares import KernelBasis


@dataclass(frozen=True)
class SparsePosterior:
    """With k = k(centres, x) and the basis's functions φ, the variance at x for a unit amplitude is
    k(x, x) − kᵀ (K + ridges)⁻¹ k + |φᵀ root|².

    A fit of the centres' own targets is their exact process, and has no root. Least squares has no
    ridges, and the root of its coefficients' covariance (Seeger, Williams and Lawrence, 2003).
    """

    basis: KernelBasis  # of unit length
    ridges: np.ndarray  # (p,)
    root: np.ndarray  # (p, q)

    def variances(self, points: np.ndarray) -> np.ndarray:
        process, factor = self._factored
        of_coef = squared_norms(self.basis.features(points) @ self.root)
        return process.latent_variances(factor, points) + of_coef

    def slope_variances(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """As `Process.slope_variances`."""
        (process, factor), (ahead, behind, rate) = self._factored, straddle(points, directions)
        rises = self.basis.features(ahead) - self.basis.features(behind)
        of_coef = squared_norms(rises @ self.root) * rate**2
        return process.slope_variances(factor, points, directions) + of_coef

    def deviations(
        self, points: np.ndarray, prior: Callable[[np.ndarray], np.ndarray], normals: np.ndarray
    ) -> np.ndarray:
        """Draws (n, s) about the mean, from s functions of the `prior` and `normals` (q, s)."""
        process, factor = self._factored
        known = process.placed.product(process.kernel, points, factor.solve(prior(process.points)))
        return prior(points) - known + self.basis.features(points) @ (self.root @ normals)

    @cached_property
    def _factored(self) -> tuple[Process, Factor]:
        kernel, centers = self.basis.kernel, self.basis.centers
        process = Process(kernel, centers, CpuDevice().put(centers), 0.0, np.ones(len(centers)))
        return process, factorize(kernel, process.placed, self.ridges, False)

    def __reduce__(self) -> tuple:
        """Without the factor."""
        return SparsePosterior, (self.basis, self.ridges, self.root)
