"""Find the few columns that matter among many, where the rows are too few to learn a metric."""

import numpy as np
from scipy.special import chdtri

MOST_COLUMNS = 12  # beyond this many, the likelihood's gains would be mostly noise
FALSE_ALARMS = 0.5  # the chance of one needless column, which costs far less than a missed one


def screened_columns(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Forward selection, of the linear and the quadratic term of each standardised column."""
    n, d = points.shape
    clipped = np.clip(points, -3, 3)
    terms = np.hstack([clipped, clipped**2])
    terms -= terms.mean(axis=0)
    residuals, chosen = targets - targets.mean(axis=0), list[int]()
    threshold = chdtri(1, FALSE_ALARMS / (2 * d))  # the upper quantile of χ²
    for step in range(min(2 * MOST_COLUMNS, n // 5)):
        sizes = np.einsum("ij,ij->j", terms, terms)
        gains = ((terms.T @ residuals) ** 2).sum(axis=1) / np.maximum(sizes, 1e-9 * n)
        best, total = int(gains.argmax()), np.vdot(residuals, residuals)
        if gains[best] * (n - step) <= threshold * total or total < 1e-9 * n:
            break
        chosen.append(best % d)
        unit = terms[:, best] / np.sqrt(sizes[best])
        residuals = residuals - np.outer(unit, unit @ residuals)
        terms -= np.outer(unit, unit @ terms)
    return np.array(list(dict.fromkeys(chosen))[:MOST_COLUMNS], int)
