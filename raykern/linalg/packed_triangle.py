"""A Cholesky factor in LAPACK's rectangular full packed form, for any processor."""

from dataclasses import dataclass

import numpy as np

from raykern.kernels.compiled import squared_norms
from raykern.linalg import blas


@dataclass(frozen=True)
class PackedTriangle:
    """L (m, m), in half the memory of its square."""

    values: np.ndarray
    size: int
    least_pivot: float
    last_precisions: np.ndarray

    @staticmethod
    def of(L: np.ndarray, n_last: int) -> "PackedTriangle":
        """From the lower triangle of a column-major matrix."""
        corner = np.array(L[len(L) - n_last :, len(L) - n_last :], order="F")
        blas.invert_triangle(corner)
        precisions = squared_norms(np.tril(corner).T.astype(float))
        least = float(L.diagonal().min()) ** 2
        return PackedTriangle(blas.pack_triangle(L), len(L), least, precisions)

    @staticmethod
    def factor(G: np.ndarray, n_last: int) -> "PackedTriangle | None":
        """G is overwritten."""
        return PackedTriangle.of(G, n_last) if blas.cholesky(G) else None

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def unpack(self, L: np.ndarray) -> None:
        blas.unpack_triangle(self.values, L)

    def forward(self, B: np.ndarray) -> np.ndarray:
        """L⁻¹ B, for B (m, t)."""
        blas.forward_packed(self.values, solution := np.array(B, self.values.dtype, order="F"))
        return solution

    def solve(self, B: np.ndarray) -> np.ndarray:
        """(L Lᵀ)⁻¹ B, for B (m, t)."""
        blas.solve_packed(self.values, solution := np.array(B, self.values.dtype, order="F"))
        return solution
