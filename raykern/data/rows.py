"""Rows of a fit, in memory: coordinates, targets, groups and weights."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from raykern.columns.groups import renumbered
from raykern.parallel.chunks import row_slices, rows_at


@dataclass(frozen=True)
class Rows:
    X: np.ndarray  # (n, d)
    targets: np.ndarray  # (n, t), with NaN where a row lacks one
    groups: np.ndarray | None = None  # the number of each row's group
    weights: np.ndarray | None = None  # above zero; None if all are one

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: np.ndarray | slice) -> "Rows":
        groups, weights = (None if a is None else a[rows] for a in (self.groups, self.weights))
        return Rows(rows_at(self.X, rows), rows_at(self.targets, rows), groups, weights)

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        """Without their groups."""
        columns = zip(*((part.X, part.targets, part.every_weight) for part in parts))
        X, targets, weights = map(np.concatenate, columns)
        return Rows(X, targets, None, weights)

    @property
    def every_weight(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    def read(self) -> "Rows":
        """As a piece of a `Dataset`."""
        return self

    def has(self, columns: list[int]) -> np.ndarray:
        return ~np.isnan(self.targets[:, columns]).any(axis=1)

    def of_targets(self, columns: list[int]) -> "Rows":
        """The rows that have these targets, with these alone."""
        rows, has = replace(self, targets=self.targets.take(columns, axis=1)), self.has(columns)
        if has.all():
            return rows
        rows = rows[has]
        return rows if rows.groups is None else replace(rows, groups=renumbered(rows.groups))

    def residuals(self, fitted: np.ndarray, coordinates: np.ndarray) -> "Rows":
        """What some `fitted` values leave of the targets, beside these coordinates alone."""
        return replace(self, X=self.X.take(coordinates, axis=1), targets=self.targets - fitted)

    def fingerprint(self) -> dict[str, str]:
        digest = hashlib.sha256(str((self.X.shape, self.targets.shape)).encode())
        for array in self.X, self.targets:
            for rows in row_slices(len(array), 8 * array.shape[1]):
                digest.update(np.ascontiguousarray(array[rows], float).data)
        others = {"groups": self.groups, "weights": self.weights}
        return {"data": digest.hexdigest()} | {
            name: hashlib.sha256(array.tobytes()).hexdigest()
            for name, array in others.items()
            if array is not None
        }
