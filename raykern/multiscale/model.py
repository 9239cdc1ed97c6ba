"""A fitted multiscale model as plain data, apart from any workers."""

from dataclasses import dataclass

import numpy as np

from raykern.multiscale.coarse import CoarseModel
from raykern.multiscale.local import LocalModel
from raykern.multiscale.plan import Plan
from raykern.store.arrays import ArrayFile


@dataclass(frozen=True)
class SharedPart:
    """A cluster whose points are rows of one array that all the clusters share."""

    outline: LocalModel
    all_points: np.ndarray

    def open(self) -> LocalModel:
        return self.outline.with_points_from(self.all_points)


@dataclass(frozen=True)
class StoredPart:
    """A cluster in a file, which the worker that needs it reads."""

    file: ArrayFile

    def open(self) -> LocalModel:
        return LocalModel.from_arrays(self.file.read())


Part = LocalModel | SharedPart | StoredPart


def portable(part: Part) -> Part:
    """The part as it is sent to a worker, without the other clusters' rows."""
    return part.open() if isinstance(part, SharedPart) else part


@dataclass(frozen=True)
class Model:
    """`parts` can rebuild any worker, so losing one loses nothing."""

    plan: Plan
    coarse: CoarseModel
    parts: tuple[Part, ...]
    n_rows: int
