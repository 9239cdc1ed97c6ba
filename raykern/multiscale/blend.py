"""The weights of the clusters that cover a query."""

import numpy as np

from raykern.clustering.router import Cover

MOST_CLUSTERS = 8  # a ninth cluster's weight is nearly always negligible


def blend_weights(cover: Cover) -> np.ndarray:
    """Weights ∝ depth², one for each pair of the cover, that sum to one over each row.

    Where more than MOST_CLUSTERS cover a row, the weight of the first one too many is taken off
    them all. That bounds the work and, unlike cutting the list, is continuous.
    """
    # The small constant settles a tie of them all, at a corner that many cells share.
    raw = _truncated(cover, cover.depths**2, 1e-100)
    return raw / np.bincount(cover.rows, raw)[cover.rows]


def weight_gradients(cover: Cover, depth_gradients: np.ndarray) -> np.ndarray:
    """The gradients (pairs, d) of `blend_weights`, from those of the depths."""
    raw = _truncated(cover, cover.depths**2, 1e-100)[:, None]
    gradients = _truncated(cover, 2 * cover.depths[:, None] * depth_gradients, 0)
    totals = np.zeros((cover.rows.max() + 1, 1 + gradients.shape[1]))
    np.add.at(totals, cover.rows, np.hstack([raw, gradients]))
    total, total_gradient = totals[cover.rows, :1], totals[cover.rows, 1:]
    return (gradients - raw / total * total_gradient) / total


def _truncated(cover: Cover, values: np.ndarray, floor: float) -> np.ndarray:
    crowded = np.flatnonzero(np.bincount(cover.rows)[cover.rows] > MOST_CLUSTERS)
    if len(crowded):
        order = crowded[np.lexsort((-cover.depths[crowded], cover.rows[crowded]))]
        start = np.searchsorted(cover.rows[order], cover.rows[order])
        values[order] = values[order] - values[order[start + MOST_CLUSTERS]] + floor
        values[order[np.arange(len(order)) - start >= MOST_CLUSTERS]] = 0
    return values
