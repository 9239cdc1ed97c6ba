"""Clusters of equal size."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from raykern.clustering.kmeans import cluster_means
from raykern.clustering.partition import SplitOptions, partition
from raykern.clustering.selection import CENTER_METHODS, Selector
from raykern.columns.checks import as_columns, draw_seed, require_option
from raykern.data.inputs import Inputs, public_name
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import untuned_kernel
from raykern.kernels.scaling import fit_scalings
from raykern.models.clustering import FittedClustering
from raykern.store.old_pickles import upgrade_state
from raykern.tuning.options import require_enough_rows


@dataclass(eq=False, repr=False)
class BalancedClustering(ClusterMixin, BaseEstimator):
    """Clusters whose sizes differ by at most one, with a low sum of squared distances.

    Parameters
    ----------
    n_clusters : int
    centers : a method of `select_centers`
        How centres are chosen, before the rows are shared evenly among them.
    distance : "euclidean" or "discrepancy"
        What the sharing minimises: |x − c|², or 2 − 2 k(x, c).
    kernel : as for `select_centers`
    random_state : int, NumPy generator or None

    Attributes
    ----------
    labels_ : (n,) the cluster of each row.
    cluster_centers_ : (n_clusters, d) the mean of each cluster.
    inertia_ : the sum of squared distances from the rows to their clusters' means.
    """

    n_clusters: int = 8
    centers: str = "kmeans"
    _: KW_ONLY
    distance: str = "euclidean"
    kernel: Kernel | str = "auto"
    random_state: Any = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """y is used only by `centers="residual"`."""
        require_option("n_clusters", self.n_clusters, count_from=1)
        require_option("centers", self.centers, CENTER_METHODS)
        require_option("distance", self.distance, ["euclidean", "discrepancy"])
        rng = np.random.default_rng(draw_seed(self.random_state))
        inputs, rows = Inputs.of_array(public_name(self), X)
        require_enough_rows(len(rows), self.n_clusters)
        kernel = untuned_kernel(self.kernel, rows)
        size = kernel.in_own_units(rows.shape[1])[1]
        unit = size if self.distance == "discrepancy" else np.full(len(size), size.mean())
        scaling = fit_scalings(rows, [None], kernel.is_stationary)[0].in_units_of(unit)
        splitting = SplitOptions(
            Selector(self.centers, kernel.in_units_of(unit)),
            as_columns(y, "y", len(rows)) if self.centers == "residual" and y is not None else None,
            starts=16,
            kernel=kernel.in_units_of(unit) if self.distance == "discrepancy" else None,
        )
        points, count = scaling(rows), int(self.n_clusters)
        router, self.labels_ = partition(points, count, 0.0, splitting, rng)
        self._result = FittedClustering(inputs, scaling, router)
        inputs.record_on(self)
        points *= unit
        means = cluster_means(points, self.labels_, np.zeros((count, rows.shape[1])))
        self.cluster_centers_ = means + scaling.shift
        points -= means[self.labels_]
        self.inertia_ = float(np.vdot(points, points))
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        return self.fit(X, y).labels_

    def predict(self, X: Any) -> np.ndarray:
        """The cluster whose cell holds each row.

        On the training rows this is `labels_`, except that equal rows get one label, where
        balancing may have had to part them.
        """
        check_is_fitted(self)
        return self._result.labels(X)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_result" in state:
            state["_saved"] = state.pop("_result").to_pickle()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(upgrade_state(state))
        if "_saved" in state:
            state["_result"] = FittedClustering.from_pickle(state.pop("_saved"), public_name(self))
        super().__setstate__(state)
