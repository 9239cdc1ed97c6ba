"""Ridge regressions on a few hundred features."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

ROUNDS = (4, 2, 2)  # of the ridges, for each weighting of the rows


def relevance_ridge(
    X: np.ndarray, groups: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of X (n, 1 + p), whose first column is ones, and each row's leverage.

    Each group of features has the ridge of MacKay's evidence. Rows that a fit leaves far off get
    Cauchy's weights in the next, so a relation that is exact in most rows is found exactly.
    """
    spread = y.std() or 1.0
    sizes = np.bincount(groups, np.einsum("ij,ij->j", X, X)) / len(X) + 1e-12
    ridges, roots = sizes.copy(), np.ones(len(X))
    for count in ROUNDS:
        weighted = X * roots[:, None]
        gram, right = weighted.T @ weighted, weighted.T @ (roots * y)
        for _ in range(count):
            ridges[0] = 1e-9
            root = _inverse_root(gram + np.diag(used := ridges[groups]))
            coef = root.T @ (root @ right)
            residuals = y - X @ coef
            freedoms = np.bincount(groups, 1 - used * np.einsum("ij,ij->j", root, root))
            noise = np.sum((roots * residuals) ** 2) / max(len(X) - freedoms.sum(), 1)
            ridges = noise * freedoms / (np.bincount(groups, coef**2) + 1e-30 * spread**2)
            ridges = np.clip(ridges, 1e-9 * len(X) * sizes, 1e4 * len(X) * sizes)
        width = 6 * np.median(np.abs(residuals)) + 1e-9 * spread
        last, roots = roots, (1 + (residuals / width) ** 2) ** -0.5
    return coef, np.square(X @ root.T).sum(axis=1) * last**2


def ridge_coefficients(X: np.ndarray, targets: np.ndarray, rows: float) -> np.ndarray:
    """(1 + p, k), with a ridge that is worth so many rows."""
    gram = X.T @ X
    ridges = (np.diag(gram) / len(X) - X.mean(axis=0) ** 2).clip(1e-3) * rows
    root = _inverse_root(gram + np.diag(ridges))
    return root.T @ (root @ (X.T @ targets))


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R with RᵀR = matrix⁻¹."""
    return dtrtri(dpotrf(matrix, lower=True)[0], lower=True)[0]
