"""A fitted multiscale model as plain data, apart from any workers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from raykern.calibration.report import FitReport
from raykern.gp.leave_one_out import least_squares_errors
from raykern.gp.mean import MeanFunction
from raykern.kernels.compiled import squared_norms
from raykern.linalg.least_squares import feature_blocks, row_weights
from raykern.multiscale.local import LocalModel
from raykern.multiscale.plan import Plan
from raykern.multiscale.shrinkage import cluster_shares, with_tallies
from raykern.store.arrays import ArraySource
from raykern.store.packs import read_together


@dataclass(frozen=True)
class SharedPart:
    """A cluster whose points are rows of one array that all the clusters share."""

    solution: LocalModel
    all_points: np.ndarray

    def open(self) -> LocalModel:
        return self.solution.with_points_from(self.all_points)


@dataclass(frozen=True, slots=True)
class StoredPart:
    """A cluster in a file, which the worker that needs it reads."""

    file: ArraySource

    def open(self) -> LocalModel:
        return LocalModel.from_arrays(self.file.read())


@dataclass(frozen=True)
class UpdatedPart:
    """A cluster with new targets or rows, whose first points are those of an earlier part."""

    base: "LocalModel | SharedPart | StoredPart"
    solution: LocalModel  # its `points` are the further ones alone

    def open(self) -> LocalModel:
        points = np.concatenate([self.base.open().points, self.solution.points])
        return replace(self.solution, points=points)


Part = LocalModel | SharedPart | StoredPart | UpdatedPart


def open_parts(parts: Sequence[Part]) -> list[LocalModel]:
    """Those that lie side by side in a pack take one read."""
    read = read_together([part.file for part in parts if isinstance(part, StoredPart)])
    return [
        LocalModel.from_arrays(next(read)) if isinstance(part, StoredPart) else part.open()
        for part in parts
    ]


def updated(part: Part, solution: LocalModel) -> UpdatedPart:
    if not isinstance(part, UpdatedPart):
        return UpdatedPart(part, solution)
    points = np.concatenate([part.solution.points, solution.points])
    return UpdatedPart(part.base, replace(solution, points=points))


def is_stored(part: Part) -> bool:
    return isinstance(part.base if isinstance(part, UpdatedPart) else part, StoredPart)


def portable(part: Part) -> Part:
    """The part as it is sent to a worker, without the other clusters' rows."""
    return part if is_stored(part) else part.open()


@dataclass(frozen=True)
class ClusterModel:
    """`parts` can rebuild any worker, so losing one loses nothing."""

    plan: Plan
    coarse: MeanFunction
    parts: tuple[Part, ...]
    n_rows: int
    coarse_gram: np.ndarray  # ΦᵀΦ of the coarse level, which new targets reuse
    tallies: np.ndarray = field(default_factory=lambda: np.empty(0))  # of a pooled fit's clusters

    @cached_property
    def shares(self) -> np.ndarray:
        """Of each cluster's own fit in a prediction."""
        if self.plan.local.pools:
            return cluster_shares(self.tallies)
        return np.ones(self.plan.router.n_clusters)

    @cached_property
    def quietness(self) -> np.ndarray:
        """In a pooled fit, the mean variance of the clusters' noise over each one's own."""
        levels = self.tallies[:, -1] - self.tallies[:, -1].max()
        return np.exp(levels).mean() * np.exp(np.minimum(-levels, 200))

    def told(self, reports: Sequence[FitReport]) -> "ClusterModel":
        """With the tallies of the clusters that have just been solved."""
        new = np.concatenate([np.empty(0), *(report.tallies for report in reports)])
        return replace(self, tallies=with_tallies(self.tallies, new))

    def with_shares(self, probes: FitReport) -> FitReport:
        """Probes that their clusters predicted, with the errors that the shares leave."""
        if (posterior := self.coarse.posterior) is None:
            return probes
        cover, shares = self.plan.router.cover(probes.points), np.ones((len(probes.ids), 1))
        shares[cover.rows[cover.own()], 0] = self.shares[cover.clusters[cover.own()]]
        spans = [
            squared_norms(features @ posterior.root)
            * row_weights(posterior.basis, features, probes.weights[rows])
            for rows, features in feature_blocks(posterior.basis, probes.points)
        ]
        leverages = np.minimum(np.concatenate(spans) / self.plan.local.alpha, 0.999)
        coarse = least_squares_errors(
            probes.targets - self.coarse.predict(probes.points), leverages
        )
        return replace(probes, errors=shares * probes.errors + (1 - shares) * coarse)

    @property
    def n_columns(self) -> int:
        return len(self.plan.scaling.shift)

    @property
    def n_targets(self) -> int:
        return len(self.coarse.offset)
