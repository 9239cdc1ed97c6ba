"""Derivatives of kernels in their first argument, for centred points in length-scale units."""

from collections.abc import Iterator

import numpy as np

from raykern.kernels import blocks
from raykern.parallel.chunks import row_slices


def slopes(form: int, Z: np.ndarray, X: np.ndarray) -> np.ndarray:
    """k′(r) / r, (n, m), so that ∇k(z, x) = slope × (z − x). Matérn 1/2 has 0 at its peak."""
    squared = np.maximum(blocks.gram_block(blocks.DISTANCE, Z, X, blocks.squared_norms(X)), 0)
    if form == blocks.GAUSSIAN:
        return -np.exp(-squared / 2)
    s = np.sqrt((2 * form - 1) * squared)
    if form == blocks.MATERN12:
        return -np.exp(-s) / np.where(s > 1e-9, s, np.inf)
    return np.exp(-np.minimum(s, blocks.largest_exponent(s.itemsize))) * -(
        3 if form == blocks.MATERN32 else 5 / 3 * (1 + s)
    )


def _l1_tiles(Z: np.ndarray, X: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """∇k(z, x) = −k sign(z − x), (rows, m, d), a few rows at a time."""
    for rows in row_slices(len(Z), 8 * X.size):
        offsets = Z[rows, None] - X
        yield rows, -np.exp(-np.abs(offsets).sum(axis=2, keepdims=True)) * np.sign(offsets)


def gradient_product(form: int, Z: np.ndarray, X: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """Σⱼ ∇k(z, xⱼ) coefⱼ in float64, (n, t, d), for Z (n, d), X (m, d) and coef (m, t)."""
    Z, X = np.ascontiguousarray(Z, float), np.ascontiguousarray(X, float)
    out = np.empty((len(Z), coef.shape[1], Z.shape[1]))
    if form == blocks.L1:
        for rows, tile in _l1_tiles(Z, X):
            out[rows] = coef.T @ tile
        return out
    for rows in row_slices(len(Z), 8 * len(X)):
        block = slopes(form, Z[rows], X)
        for t, column in enumerate(coef.T):
            weighted = block * column
            out[rows, t] = weighted.sum(axis=1)[:, None] * Z[rows] - weighted @ X
    return out


def gradient_adjoint(form: int, Z: np.ndarray, X: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The transpose of `gradient_product`: Σᵢ ∇k(zᵢ, x) · fieldsᵢ, (m, t), for fields (n, t, d)."""
    out = np.zeros((len(X), fields.shape[1]))
    if form == blocks.L1:
        for rows, tile in _l1_tiles(Z, X):
            out += np.einsum("imd,itd->mt", tile, fields[rows], optimize=True)
        return out
    for rows in row_slices(len(Z), 8 * len(X)):
        block = slopes(form, Z[rows], X)
        for t, field in enumerate(fields[rows].transpose(1, 0, 2)):
            along = block.T @ (Z[rows] * field).sum(axis=1)
            out[:, t] += along - (block.T @ field * X).sum(axis=1)
    return out
