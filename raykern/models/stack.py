"""Models side by side, each for some of the targets."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from raykern.calibration.distribution import Distribution, Distributions
from raykern.columns.checks import require_finite
from raykern.columns.weights import Weighing
from raykern.data.inputs import Inputs
from raykern.data.missing_checksums import followed_by, missing_checksums
from raykern.data.rows import Rows
from raykern.data.target import Target
from raykern.files.json_value import Json
from raykern.models.model import (
    Answers,
    Leaf,
    Lender,
    Model,
    Outputs,
    Updatable,
    save_parts,
    updatable,
)
from raykern.multiscale.saving import Writer


@dataclass(frozen=True)
class Stack:
    parts: tuple[Model, ...]
    columns: list[list[int]]  # the targets of each
    checksums: list[int] | None  # of the rows that lack each target, unless an old format lost them

    allows_missing = True

    @property
    def n_targets(self) -> int:
        return sum(map(len, self.columns))

    @property
    def is_smooth(self) -> bool:
        return all(part.is_smooth for part in self.parts)

    @property
    def scores(self) -> Json:
        each = [part.scores for part in self.parts]
        shared = [name for name in each[0] if all(isinstance(s.get(name), list) for s in each)]
        lists = {name: self._joined([s[name] for s in each], axis=0).tolist() for name in shared}
        return lists | {"n_rows": min(s["n_rows"] for s in each), "held_out": each[0]["held_out"]}

    @property
    def distributions(self) -> Distributions:
        by_target: dict[int, Distribution] = {}
        for part, columns in zip(self.parts, self.columns):
            by_target |= zip(columns, part.distributions)
        return tuple(by_target.get(j, Distribution()) for j in range(self.n_targets))

    def lacks(self, wanted: Outputs) -> str | None:
        return next(filter(None, (part.lacks(wanted) for part in self.parts)), None)

    def predict(self, rows: np.ndarray, wanted: Outputs) -> Answers:
        each = []
        for k, (part, columns) in enumerate(zip(self.parts, self.columns)):
            norms = wanted.norms and tuple(wanted.norms[j] for j in columns)
            # Seeds of their own keep the parts' draws independent.
            each.append(
                part.predict(rows, replace(wanted, seed=wanted.seed + (k << 64), norms=norms))
            )
        return {key: self._joined([answers[key] for answers in each], axis=1) for key in each[0]}

    def _joined(self, each: Sequence[ArrayLike], axis: int) -> np.ndarray:
        return np.concatenate(each, axis).take(np.argsort(np.concatenate(self.columns)), axis)

    @property
    def updatable(self) -> "Stack | None":
        return self if all(part.updatable for part in self.parts) else None

    @property
    def row_counts(self) -> list[int]:
        return self._joined([part.row_counts for part in self._updatable_parts], axis=0).tolist()

    @property
    def _updatable_parts(self) -> list[Updatable]:
        return [updatable(part, "An update") for part in self.parts]

    def refit(self, target: Target, values: np.ndarray, places: list[int] | None) -> Model:
        stack = self if places is None else self._reordered(places)
        if stack.checksums is None or any(stack.checksums):
            stack._require_same_rows(target, values)
        else:
            require_finite(values, "y")
            stack = stack._best_for(target, values) if places is None else stack
        if len(parts := stack._updatable_parts) == 1:
            return parts[0].refit(target, values, None)
        new = (
            part.refit(target.of_columns(columns), _complete(values[:, columns]), None)
            for part, columns in zip(parts, stack.columns)
        )
        return replace(stack, parts=tuple(new))

    def _reordered(self, places: list[int]) -> "Stack":
        """Each target keeps its part, and answers come in the new order."""
        moved = [[places[j] for j in columns] for columns in self.columns]
        order = sorted(range(len(moved)), key=lambda k: min(moved[k]))
        checksums = self.checksums and [self.checksums[j] for j in np.argsort(places)]
        return Stack(tuple(self.parts[k] for k in order), [moved[k] for k in order], checksums)

    def _best_for(self, target: Target, values: np.ndarray) -> "Stack":
        """The parts that some of these new targets do best with."""
        with warnings.catch_warnings(action="ignore"):
            errors = [p.refit(target, values, None).scores["rmse"] for p in self._updatable_parts]
        used = dict.fromkeys((best := np.argmin(errors, axis=0)).tolist())
        columns = [np.flatnonzero(best == k).tolist() for k in used]
        return Stack(tuple(self.parts[k] for k in used), columns, [0] * len(best))

    def _require_same_rows(self, target: Target, values: np.ndarray) -> None:
        counts = (~(missing := np.isnan(values))).sum(axis=0).tolist()
        if counts != self.row_counts or not missing.any():
            raise ValueError(
                f"The targets were fitted on rows of their own, {self.row_counts} in number, and y "
                f"has {counts}. Give refit all the rows, with the same missing values, or use fit."
            )
        checksums = missing_checksums(missing[~missing.all(axis=1)])  # the fit dropped those rows
        for j, (old, new) in enumerate(zip(self.checksums or (), checksums)):
            if old != new:
                raise ValueError(
                    f"The target {target.label(j)!r} is missing in other rows than when it was "
                    "fitted. Give refit the same rows in the same order, or use fit."
                )

    def extend(self, rows: Rows) -> "Stack":
        missing = np.isnan(rows.targets)
        for columns in self.columns:
            if (missing[:, columns] != missing[:, columns[:1]]).any():
                raise ValueError(
                    f"The targets {columns} share a model, so a new row needs all of them or none. "
                    "Drop the other rows, or fit again."
                )
        pairs = zip(self._updatable_parts, self.columns)
        parts = tuple(part.extend(rows.of_targets(columns)) for part, columns in pairs)
        later = missing_checksums(missing)
        checksums = self.checksums and followed_by(self.checksums, later, len(rows))
        return Stack(parts, self.columns, checksums)

    def attributes(self, weighing: Weighing) -> dict[str, object]:
        """The settings are those of the first target."""
        return self.parts[0].attributes(weighing) | {"target_groups_": self.columns}

    def leaves(self) -> list[Leaf]:
        return [leaf for part in self.parts for leaf in part.leaves()]

    def lent(self, lend: Lender) -> "Stack":
        return replace(self, parts=tuple(part.lent(lend) for part in self.parts))

    def save(self, folder: Writer, name: str) -> Json:
        return {
            "kind": "stack",
            "parts": save_parts(self.parts, folder, name),
            "targets": self.columns,
            "missing_checksums": self.checksums,
            "scores": self.scores,
        }

    @staticmethod
    def restored(parts: Sequence[Model], saved: Json, inputs: Inputs) -> "Stack":
        return Stack(tuple(parts), saved["targets"], saved["missing_checksums"])


def _complete(targets: np.ndarray) -> np.ndarray:
    return targets[~np.isnan(targets).any(axis=1)]
