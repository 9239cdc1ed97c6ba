"""Products with a kernel's gradient in its first argument, a tile at a time."""

import numpy as np

from raykern.kernels.base import Kernel
from raykern.parallel.chunks import row_slices


def _tile_bytes(kernel: Kernel, X: np.ndarray) -> int:
    """Of one row of a tile. An L1 kernel's holds the sign of every coordinate."""
    signed = any(getattr(term, "is_manhattan", False) for term in kernel.terms())
    return 8 * (X.size if signed else len(X))


def gradient_product(kernel: Kernel, Z: np.ndarray, X: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """Σⱼ ∇k(z, xⱼ) coefⱼ in float64, (n, t, d), for Z (n, d), X (m, d) and coef (m, t)."""
    Z, X = np.ascontiguousarray(Z, float), np.ascontiguousarray(X, float)
    out = np.zeros((len(Z), coef.shape[1], Z.shape[1]))
    for rows in row_slices(len(Z), _tile_bytes(kernel, X)):
        for factors, length, manhattan in kernel.gradient_terms(Z[rows], X):
            if manhattan:
                out[rows] += coef.T @ (factors[:, :, None] * np.sign(Z[rows, None] - X)) / length
                continue
            for t, column in enumerate(coef.T):
                weighted = factors * column
                out[rows, t] += (weighted.sum(axis=1)[:, None] * Z[rows] - weighted @ X) / length**2
    return out


def gradient_adjoint(
    kernel: Kernel, Z: np.ndarray, X: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    """The transpose of `gradient_product`: Σᵢ ∇k(zᵢ, x) · fieldsᵢ, (m, t), for fields (n, t, d)."""
    out = np.zeros((len(X), fields.shape[1]))
    for rows in row_slices(len(Z), _tile_bytes(kernel, X)):
        for factors, length, manhattan in kernel.gradient_terms(Z[rows], X):
            if manhattan:
                tile = factors[:, :, None] * np.sign(Z[rows, None] - X)
                out += np.einsum("imd,itd->mt", tile, fields[rows] / length, optimize=True)
                continue
            for t, field in enumerate(fields[rows].transpose(1, 0, 2) / length**2):
                along = factors.T @ (Z[rows] * field).sum(axis=1)
                out[:, t] += along - (factors.T @ field * X).sum(axis=1)
    return out
