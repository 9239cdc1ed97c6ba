"""Whether two samples contradict the martingale that a transition matrix takes them for."""

import numpy as np
from scipy.special import chdtri

from raykern.columns.moments import column_sizes, principal_axes

CHANCE = 1e-6  # of a false alarm
LEAST_SHARE = 0.02  # of a variance; a smaller fault moves a price by less than the sample's noise
ROWS_PER_COLUMN = 10  # with fewer, whitening alone makes the samples agree


def contradiction(X: np.ndarray, Y: np.ndarray) -> str | None:
    """In words, for centred samples. Rows that are not paired are independent, and then only the
    spreads can tell."""
    if len(X) < ROWS_PER_COLUMN * X.shape[1]:
        return None
    x = _whitened(X)
    if _explained(x, _whitened(Y)) and (share := _explained(x, _whitened(Y - X))) > LEAST_SHARE:
        return f"row by row, X predicts up to {share:.0%} of the variance of the step Y − X"
    before, after = X**2, Y**2
    error = np.sqrt((before.var(axis=0) + after.var(axis=0)) / len(X))
    loss = (1 - LEAST_SHARE) * before.mean(axis=0) - after.mean(axis=0)
    if (narrower := loss > error * np.sqrt(chdtri(1, CHANCE))).any():
        return f"column {narrower.argmax()} varies less in Y than in X"
    return None


def _whitened(centred: np.ndarray) -> np.ndarray:
    centred = centred / column_sizes(centred)
    squares, axes = principal_axes(centred, 1e-10)
    return centred @ (axes / np.sqrt(squares / len(centred)))


def _explained(x: np.ndarray, y: np.ndarray) -> float:
    """The largest squared canonical correlation of whitened samples, or 0 if chance could give
    it. Each product has its own variance, since a step's size may follow the state."""
    sums, variances = x.T @ y, (x**2).T @ y**2
    if not sums.size or (sums**2 / (variances + 1e-300)).sum() <= chdtri(sums.size, CHANCE):
        return 0.0
    return float(np.linalg.norm(sums / len(x), 2) ** 2)
