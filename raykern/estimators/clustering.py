"""Clusters of equal size."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from raykern.clustering.kmeans import cluster_means
from raykern.clustering.partition import CENTER_METHODS, partition
from raykern.estimators.inputs import feature_rows
from raykern.estimators.seeds import draw_seed
from raykern.kernels.checks import require_option
from raykern.kernels.scaling import fit_scalings
from raykern.kernels.tiles import row_slices
from raykern.multiscale.options import require_enough_rows


class BalancedClustering(ClusterMixin, BaseEstimator):
    """Clusters whose sizes differ by at most one, with a low sum of squared distances.

    Parameters
    ----------
    n_clusters : int
    centers : "kmeans" or "random"
        How centres are chosen, before the rows are shared evenly among them.
    random_state : int, NumPy generator or None

    Attributes
    ----------
    labels_ : (n,) the cluster of each row.
    cluster_centers_ : (n_clusters, d) the mean of each cluster.
    inertia_ : the sum of squared distances from the rows to their clusters' means.
    """

    def __init__(self, n_clusters: int = 8, centers: str = "kmeans", *, random_state: Any = None):
        self.n_clusters = n_clusters
        self.centers = centers
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        require_option("n_clusters", self.n_clusters, count_from=1)
        require_option("centers", self.centers, CENTER_METHODS)
        rng = np.random.default_rng(draw_seed(self.random_state))
        rows = feature_rows(self, X, reset=True)
        require_enough_rows(len(rows), self.n_clusters)
        (centring,) = fit_scalings(rows, [None])
        size = float(np.max(rows.max(axis=0) - centring.shift)) or 1.0
        self._scaling = centring.in_units_of(np.full(rows.shape[1], size))
        points, count = self._scaling(rows), int(self.n_clusters)
        self._router, self.labels_ = partition(points, count, 0.0, self.centers, rng, starts=16)
        means = cluster_means(points, self.labels_, np.zeros((count, rows.shape[1])))
        self.cluster_centers_ = means * size + centring.shift
        points -= means[self.labels_]
        self.inertia_ = float(np.vdot(points, points)) * size * size
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The cluster whose cell holds each row.

        On the training rows this is `labels_`, except that equal rows get one label, where
        balancing may have had to part them.
        """
        check_is_fitted(self)
        rows = feature_rows(self, X, reset=False)
        batches = row_slices(len(rows), 8 * max(rows.shape[1], 32), 32 << 20)
        return np.concatenate([self._router.labels(self._scaling(rows[part])) for part in batches])
