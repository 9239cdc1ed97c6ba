"""The CPU device: Gram products and Cholesky factors through NumPy, Numba and BLAS."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.kernels import blas
from raykern.kernels.blocks import gram_triangle, squared_norms
from raykern.kernels.tiles import gram_product

PANEL = 128
LARGEST_SCRATCH = 256 << 20


@dataclass(frozen=True)
class PackedTriangle:
    """A Cholesky factor L, in half the memory of its square."""

    packed: np.ndarray
    least_pivot: float
    last_precisions: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.packed.nbytes

    def solve(self, B: np.ndarray) -> np.ndarray:
        solution = np.array(B, self.packed.dtype, order="F")
        blas.solve_packed(self.packed, solution)
        return solution


class CpuPoints:
    def __init__(self, points: np.ndarray, device: "CpuDevice"):
        self._points, self._norms, self._device = points, squared_norms(points), device

    def product(self, form: int, queries: np.ndarray, coef: np.ndarray) -> np.ndarray:
        return gram_product(form, queries, self._points, coef, self._norms)

    def cholesky(
        self, form: int, ridge: np.ndarray, dtype: Any, n_last: int
    ) -> PackedTriangle | None:
        m = len(self._points)
        K = self._device.scratch(m, dtype)
        gram_triangle(form, np.ascontiguousarray(self._points, dtype), K)
        K[np.diag_indices(m)] = 1 + ridge
        # Inverting panels costs digits in proportion to their condition; a ridge bounds that.
        if not (_cholesky_by_panels if ridge.min() >= 1e-7 else blas.cholesky)(K):
            return None
        corner = np.array(K[m - n_last :, m - n_last :], order="F")
        blas.invert_triangle(corner)
        precisions = squared_norms(np.tril(corner).T.astype(float))
        return PackedTriangle(blas.pack_triangle(K), float(K.diagonal().min()) ** 2, precisions)


class CpuDevice:
    """For one thread at a time."""

    def __init__(self) -> None:
        self._buffer = np.empty(0, np.uint8)

    def put(self, points: np.ndarray) -> CpuPoints:
        return CpuPoints(points, self)

    def scratch(self, m: int, dtype: Any) -> np.ndarray:
        """An (m, m) column-major matrix. Fresh pages would cost as much as filling them."""
        size = m * m * np.dtype(dtype).itemsize
        if size > LARGEST_SCRATCH:
            return np.empty((m, m), dtype, order="F")
        if size > len(self._buffer):
            self._buffer = np.empty(size + size // 8, np.uint8)
        return self._buffer[:size].view(dtype).reshape(m, m).T


def _cholesky_by_panels(K: np.ndarray) -> bool:
    """Right-looking Cholesky that multiplies by each diagonal block's inverse.

    OpenBLAS runs that product at several times the rate of the triangular solve in its potrf.
    """
    for start in range(0, len(K), PANEL):
        stop = start + PANEL
        block = K[start:stop, start:stop]
        if not blas.cholesky(block):
            return False
        if stop < len(K):
            inverse = block.copy(order="F")
            blas.invert_triangle(inverse)
            blas.times_transpose(K[stop:, start:stop], inverse)
            blas.subtract_square(K[stop:, start:stop], K[stop:, stop:])
    return True
