"""A fit as a linear map, from any targets at its rows to predictions, with its transpose.

With the coarse level's map C and the clusters' L, it is C(Z) + L (I − C(X)) for queries Z. The
kernel, the ridge and the clusters' shares stay those of the fit, so a product factors nothing.
"""

from collections.abc import Callable

import numpy as np

from raykern.data.repeats import mean_by_slot
from raykern.gp.mean import MeanFunction, mean_root
from raykern.linalg.cholesky import Factor
from raykern.linalg.least_squares import expand, feature_blocks, row_weights, transposed_product
from raykern.linalg.tiles import gram_product
from raykern.multiscale.blend import blend_weights
from raykern.multiscale.hosted import HostedModel
from raykern.multiscale.local import HeldCluster
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores

STRIP = 8192  # rows of the coarse level, for one core


class Smoother:
    """For a fit of the rows X under the squared loss, without weights."""

    def __init__(self, hosted: HostedModel, X: np.ndarray):
        model, self._hosted = hosted.model, hosted
        self.points, self._basis = model.plan.points(X), model.coarse.basis
        self._weights = np.ones((len(X), 1))
        if self._basis is not None:
            settings = model.plan.local
            self._root = mean_root(self._basis, model.coarse_gram, settings.alpha, settings.pools)
            if getattr(self._basis, "precisions", None) is not None:
                self._weights = np.concatenate(_in_strips(self._row_weights, len(X)))[:, None]
        adding = np.flatnonzero(model.shares).tolist()
        members = hosted.ensemble.placement.ask("rows", adding, lambda held: (held,))
        self._members = {j: ids for j, (ids, _) in members.items()}

    def at(self, Z: np.ndarray | None) -> tuple[Callable, Callable]:
        """The map from (n, t) to (len(Z), t), and its transpose. None stands for the fit's rows."""
        model = self._hosted.model
        points = self.points if Z is None else model.plan.points(Z)
        cover = model.plan.router.cover(points)
        weights = blend_weights(cover) * model.shares[cover.clusters]
        cover, weights = cover.only(weights > 0), weights[weights > 0, None]
        asked = {j: (cover.rows[pairs], weights[pairs]) for j, pairs in cover.runs().items()}

        def forward(targets: np.ndarray) -> np.ndarray:
            coarse = self._coarse(targets)
            total = _predicted(coarse, points)
            if asked:
                left = targets - (total if Z is None else _predicted(coarse, self.points))
                each = {j: (left[self._members[j]], points[asked[j][0]]) for j in asked}
                for j, values in self._on_clusters(_fitted, each).items():
                    total[asked[j][0]] += asked[j][1] * values
            return total

        def transposed(values: np.ndarray) -> np.ndarray:
            local = np.zeros((len(self.points), values.shape[1]))
            each = {j: (shares * values[rows], points[rows]) for j, (rows, shares) in asked.items()}
            for j, shares in self._on_clusters(_fitted_transposed, each).items():
                local[self._members[j]] += shares
            total = values.sum(axis=0) - local.sum(axis=0)
            if self._basis is not None:
                sums = self._projected(points, values) - self._projected(self.points, local)
                spread = self._weights * expand(self._basis, self._solved(sums), self.points)
                local, total = local + spread, total - spread.sum(axis=0)
            return local + total / len(local)

        return forward, transposed

    def _coarse(self, targets: np.ndarray) -> MeanFunction:
        offset = targets.mean(axis=0)
        if self._basis is None:
            return MeanFunction(offset)
        sums = self._projected(self.points, self._weights * (targets - offset))
        return MeanFunction(offset, self._basis, self._solved(sums))

    def _solved(self, sums: np.ndarray) -> np.ndarray:
        return self._root @ (self._root.T @ sums)

    def _projected(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        basis = self._basis
        assert basis is not None
        parts = _in_strips(
            lambda at: transposed_product(basis, points[at], values[at]), len(points)
        )
        return np.sum(parts, axis=0)

    def _row_weights(self, rows: slice) -> np.ndarray:
        assert self._basis is not None
        blocks = feature_blocks(self._basis, self.points[rows])
        return np.concatenate([row_weights(self._basis, block, None) for _, block in blocks])

    def _on_clusters(self, function: Callable, each: dict[int, tuple]) -> dict[int, np.ndarray]:
        placement = self._hosted.ensemble.placement
        return placement.ask("apply", each, lambda held: (function, {j: each[j] for j in held}))


def _in_strips(function: Callable[[slice], np.ndarray], count: int) -> list[np.ndarray]:
    return map_on_cores(function, row_slices(count, 1, STRIP))


def _predicted(coarse: MeanFunction, points: np.ndarray) -> np.ndarray:
    return np.concatenate(_in_strips(lambda rows: coarse.predict(points[rows]), len(points)))


def _fitted(
    held: HeldCluster, factor: Factor, values: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The cluster's fit of its members' values, at the points."""
    coef = factor.solve(mean_by_slot(values, held.model.slots)[0])
    return gram_product(held.kernel, points - held.model.origin, held.model.points, coef)


def _fitted_transposed(
    held: HeldCluster, factor: Factor, values: np.ndarray, points: np.ndarray
) -> np.ndarray:
    model = held.model
    sums = gram_product(held.kernel, model.points, points - model.origin, values)
    return (factor.solve(sums) / model.counts[:, None])[model.slots]
