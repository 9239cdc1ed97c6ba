"""The CPU device: Gram products and Cholesky factors through NumPy, Numba and BLAS."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from raykern.kernels.base import Kernel
from raykern.kernels.compiled import fill_triangle, squared_norms
from raykern.kernels.strips import WIDEST
from raykern.linalg import blas
from raykern.linalg.packed_triangle import PackedTriangle
from raykern.linalg.strip_triangle import StripTriangle
from raykern.linalg.tiles import gram_product
from raykern.parallel.chunks import row_slices
from raykern.parallel.jit import has_avx512
from raykern.parallel.threads import Item, Result

LARGEST_SCRATCH = 256 << 20  # a larger buffer is not worth keeping between clusters
CpuTriangle = PackedTriangle | StripTriangle


class CpuPoints:
    def __init__(self, points: np.ndarray, device: "CpuDevice"):
        self._points, self._norms, self._device = points, squared_norms(points), device

    def product(self, kernel: Kernel, queries: np.ndarray, coef: np.ndarray) -> np.ndarray:
        return gram_product(kernel, queries, self._points, coef, self._norms)

    def diagonal(self, kernel: Kernel) -> np.ndarray:
        return kernel.diagonal(self._points)

    def cholesky(
        self, kernel: Kernel, ridge: np.ndarray, dtype: DTypeLike, n_last: int
    ) -> CpuTriangle | None:
        X, diagonal = np.ascontiguousarray(self._points, dtype), self.diagonal(kernel) + ridge
        is_narrow = X.shape[1] <= WIDEST
        if has_avx512() and is_narrow and (formula := kernel.formula) and not formula.manhattan:
            return StripTriangle.factor_at(formula, X, diagonal, n_last)
        _fill_triangle(kernel, X, K := self._device.scratch(len(X), dtype))
        np.fill_diagonal(K, diagonal)
        return (StripTriangle if has_avx512() else PackedTriangle).factor(K, n_last)

    def explained(self, kernel: Kernel, queries: np.ndarray, triangle: CpuTriangle) -> np.ndarray:
        out = np.empty(len(queries), triangle.values.dtype)
        for rows in row_slices(len(queries), 8 * len(self._points), 16 << 20):
            block = kernel.block(queries[rows], self._points, self._norms)
            out[rows] = squared_norms(triangle.forward(block.T).T)
        return out

    def extended(
        self, kernel: Kernel, ridge: np.ndarray, triangle: CpuTriangle
    ) -> CpuTriangle | None:
        m, old = len(self._points), triangle.size
        K = self._device.scratch(m, triangle.values.dtype)
        block = kernel.block(self._points[old:], self._points, self._norms).astype(K.dtype)
        below = triangle.forward(block[:, :old].T).T
        K[old:, old:] = block[:, old:] + np.diag(ridge[old:]) - below @ below.T
        if not blas.cholesky(K[old:, old:]):
            return None
        triangle.unpack(K[:old, :old])
        K[old:, :old] = below
        return triangle.of(K, min(m, len(triangle.last_precisions)))


def _fill_triangle(kernel: Kernel, X: np.ndarray, K: np.ndarray) -> None:
    """Write K(X, X) below the diagonal of a column-major K."""
    if (formula := kernel.formula) is None:
        for part in row_slices(len(X), 8 * len(X), 1 << 20):  # NumPy's passes stay in cache
            K[part.start :, part] = kernel.block(X[part], X[part.start :]).T
    else:
        fill_triangle(formula, X, K, blas.inner_products)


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
