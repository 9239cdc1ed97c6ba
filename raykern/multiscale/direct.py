"""Predictions of a model whose clusters are in this process's memory, with no call to a worker."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from raykern.linalg.expansions import Expansion
from raykern.multiscale.blend import blend_weights
from raykern.multiscale.model import ClusterModel
from raykern.parallel.chunks import row_slices
from raykern.parallel.machine import total_memory
from raykern.parallel.placement import Placement
from raykern.parallel.progress import report
from raykern.parallel.threads import map_on_cores

FEW_ROWS = 128  # take about as long as threads take to start
BLOCK_BYTES = 16 << 20  # of one thread's rows, which then come to each cluster in some number


def fits_in_memory(model: ClusterModel) -> bool:
    """Whether to keep every cluster costs little beside the budgets of the workers' caches."""
    size = 8 * model.n_rows * (1 + model.plan.overlap)
    return size * (len(model.plan.scaling.length) + model.n_targets) <= total_memory() / 16


@dataclass(frozen=True)
class Direct:
    """A thread takes a block of rows through every step, so that no step is left to one core.

    The workers still load the clusters. Their expansions are shared, not copied.
    """

    placement: Placement
    n_threads: int
    _expansions: dict[int, Expansion] = field(default_factory=dict)

    def predict(self, model: ClusterModel, X: np.ndarray) -> np.ndarray:
        """As `Ensemble.predict`."""
        if len(X) <= FEW_ROWS:
            return self._block(model, X)
        width, parts = max(X.shape[1], 2 * model.n_targets, 32), []
        for rows in row_slices(len(X), 8 * width, self.n_threads * BLOCK_BYTES):
            report("Predicting", rows.start, len(X))
            count = min(self.n_threads, -(-(rows.stop - rows.start) // FEW_ROWS))
            blocks = np.array_split(X[rows], count)
            parts += map_on_cores(lambda block: self._block(model, block), blocks)
        report("Predicting", len(X), len(X))
        return np.concatenate(parts)

    def warm_up(self, model: ClusterModel) -> None:
        self._fetch(range(len(model.parts)))
        self._block(model, model.plan.scaling.shift[None])

    def _fetch(self, clusters: Iterable[int]) -> None:
        if missing := [cluster for cluster in clusters if cluster not in self._expansions]:
            self._expansions.update(self.placement.ask("expansions", missing, lambda held: (held,)))

    def _block(self, model: ClusterModel, X: np.ndarray) -> np.ndarray:
        points = model.plan.points(X)
        total, cover = model.coarse.predict(points), model.plan.router.cover(points)
        if not (weights := blend_weights(cover) * model.shares[cover.clusters]).all():
            if not weights.any():
                return total
            cover, weights = cover.only(weights > 0), weights[weights > 0]
        self._fetch(runs := cover.runs())
        for cluster, pairs in runs.items():
            self._expansions[cluster].add_to(total, points, cover.rows[pairs], weights[pairs])
        return total
