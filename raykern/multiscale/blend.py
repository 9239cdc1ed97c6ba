"""The weights of the clusters that cover a query."""

import numpy as np

from raykern.clustering.router import Cover

MOST_CLUSTERS = 8


def blend_weights(cover: Cover, n_rows: int) -> np.ndarray:
    """Weights ∝ depth², one for each pair of the cover, that sum to one over each row.

    Where more than MOST_CLUSTERS cover a row, the weight of the first one too many is taken off
    them all. That bounds the work and, unlike cutting the list, is continuous.
    """
    weights = cover.depths**2
    crowded = np.flatnonzero(np.bincount(cover.rows)[cover.rows] > MOST_CLUSTERS)
    if len(crowded):
        order = crowded[np.lexsort((-weights[crowded], cover.rows[crowded]))]
        start = np.searchsorted(cover.rows[order], cover.rows[order])
        kept = np.arange(len(order)) - start < MOST_CLUSTERS
        # The small constant settles a tie of them all, at a corner that many cells share.
        weights[order] = kept * (weights[order] - weights[order[start + MOST_CLUSTERS]] + 1e-100)
    return weights / np.bincount(cover.rows, weights, n_rows)[cover.rows]
