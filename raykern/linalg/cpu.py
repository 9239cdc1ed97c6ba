"""The CPU device: Gram products and Cholesky factors through NumPy, Numba and BLAS."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from raykern.kernels.base import Kernel
from raykern.kernels.compiled import fill_triangle, squared_norms
from raykern.linalg import blas
from raykern.linalg.tiles import gram_product
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import Item, Result, blas_kernels

PANEL = 128  # columns; other widths were no faster on clusters of 1500 to 3000 rows
QUICK_POTRF = {"Haswell", "Zen"}  # OpenBLAS's kernels for AVX2, whose own Cholesky beats the panels
LARGEST_SCRATCH = 256 << 20  # a larger buffer is not worth keeping between clusters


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

    def product(self, kernel: Kernel, queries: np.ndarray, coef: np.ndarray) -> np.ndarray:
        return gram_product(kernel, queries, self._points, coef, self._norms)

    def diagonal(self, kernel: Kernel) -> np.ndarray:
        return kernel.diagonal(self._points)

    def cholesky(
        self, kernel: Kernel, ridge: np.ndarray, dtype: DTypeLike, n_last: int
    ) -> PackedTriangle | None:
        m = len(self._points)
        K = self._device.scratch(m, dtype)
        _fill_triangle(kernel, np.ascontiguousarray(self._points, dtype), K)
        K[np.diag_indices(m)] = (diagonal := self.diagonal(kernel)) + ridge
        # Inverting panels costs digits in proportion to their condition; a ridge bounds that.
        by_panels = ridge.min() >= 1e-7 * diagonal.max() and not blas_kernels() & QUICK_POTRF
        if not (_cholesky_by_panels if by_panels else blas.cholesky)(K):
            return None
        return _packed(K, n_last)

    def explained(
        self, kernel: Kernel, queries: np.ndarray, triangle: PackedTriangle
    ) -> np.ndarray:
        out = np.empty(len(queries), triangle.packed.dtype)
        for rows in row_slices(len(queries), 8 * len(self._points), 16 << 20):
            block = kernel.block(queries[rows], self._points, self._norms).astype(out.dtype)
            blas.forward_packed(triangle.packed, block.T)
            out[rows] = squared_norms(block)
        return out

    def extended(
        self, kernel: Kernel, ridge: np.ndarray, triangle: PackedTriangle
    ) -> PackedTriangle | None:
        m, old = len(self._points), math.isqrt(2 * len(triangle.packed))
        K = self._device.scratch(m, triangle.packed.dtype)
        block = kernel.block(self._points[old:], self._points, self._norms).astype(K.dtype)
        below = np.ascontiguousarray(block[:, :old])
        blas.forward_packed(triangle.packed, below.T)
        K[old:, old:] = block[:, old:] + np.diag(ridge[old:]) - below @ below.T
        if not blas.cholesky(K[old:, old:]):
            return None
        blas.unpack_triangle(triangle.packed, K[:old, :old])
        K[old:, :old] = below
        return _packed(K, min(m, len(triangle.last_precisions)))


def _fill_triangle(kernel: Kernel, X: np.ndarray, K: np.ndarray) -> None:
    """Write K(X, X) below the diagonal of a column-major K."""
    if (formula := kernel.formula) is None:
        for part in row_slices(len(X), 8 * len(X), 1 << 20):  # NumPy's passes stay in cache
            K[part.start :, part] = kernel.block(X[part], X[part.start :]).T
    else:
        fill_triangle(formula, X, K, blas.inner_products)


def _packed(L: np.ndarray, n_last: int) -> PackedTriangle:
    corner = np.array(L[len(L) - n_last :, len(L) - n_last :], order="F")
    blas.invert_triangle(corner)
    precisions = squared_norms(np.tril(corner).T.astype(float))
    return PackedTriangle(blas.pack_triangle(L), float(L.diagonal().min()) ** 2, precisions)


class CpuDevice:
    """For one thread at a time."""

    factor_bytes = None

    def __init__(self) -> None:
        self._buffer = np.empty(0, np.uint8)

    def put(self, points: np.ndarray) -> CpuPoints:
        return CpuPoints(points, self)

    def map(
        self, function: Callable[[Item], Result], clusters: Sequence[Item], n_rows: int = 0
    ) -> Iterator[Result]:
        return map(function, clusters)

    def scratch(self, m: int, dtype: DTypeLike) -> np.ndarray:
        """An (m, m) column-major matrix. Fresh pages would cost as much as filling them."""
        size = m * m * np.dtype(dtype).itemsize
        if size > LARGEST_SCRATCH:
            return np.empty((m, m), dtype, order="F")
        if size > len(self._buffer):
            self._buffer = np.empty(size + size // 8, np.uint8)
        return self._buffer[:size].view(dtype).reshape(m, m).T


def _cholesky_by_panels(K: np.ndarray) -> bool:
    """Right-looking Cholesky that multiplies by each diagonal block's inverse.

    Some of OpenBLAS's kernels run that product at several times the rate of the triangular solve in
    its potrf.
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
