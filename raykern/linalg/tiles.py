"""Work on a Gram matrix that is never held whole."""

import numpy as np

from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.parallel.chunks import TILE_BYTES, row_slices


def gram_product(
    kernel: Kernel,
    X: np.ndarray,
    Y: np.ndarray,
    coef: np.ndarray,
    Y_norms: np.ndarray | None = None,
    budget: int = TILE_BYTES,
) -> np.ndarray:
    """K(X, Y) @ coef in float64, (n, t), from tiles of at most `budget` bytes. coef is (m, t)."""
    Y_norms = squared_norms(Y) if Y_norms is None else Y_norms
    coef = coef.astype(X.dtype, copy=False)
    out = np.zeros((len(X), coef.shape[1]))
    # At least 256 rows a tile where the budget allows, or BLAS spends its time packing Y.
    for columns in row_slices(len(Y), 256 * Y.itemsize, budget):
        for rows in row_slices(len(X), (columns.stop - columns.start) * X.itemsize, budget):
            out[rows] += kernel.block(X[rows], Y[columns], Y_norms[columns]) @ coef[columns]
    return out
