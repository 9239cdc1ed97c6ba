"""A fitted regressor whose targets need different models: one for each group of them."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from raykern.columns.gap_checksums import followed_by, gap_checksums
from raykern.columns.targets import target_order
from raykern.estimators.handles.given import Given
from raykern.estimators.handles.handle import Answers, Handle, Outputs
from raykern.estimators.handles.predictor import Predictor, added_rows, checked_norm
from raykern.estimators.handles.targets import Numbers
from raykern.files.frames import target_names
from raykern.kernels.ranges import Ranges

_SHARED = "inputs", "models", "target_names"


@dataclass(frozen=True)
class TargetGroups(Handle):
    """It offers what a `Predictor` does. The models are named "group0" and so on."""

    columns: list[list[int]]  # the targets of each group
    fields: list[dict[str, Any]]  # of its `Predictor`, besides those of every handle
    gaps: list[int] | None  # each target's checksum; None if an older format had gaps without any

    @staticmethod
    def of(
        members: list[Predictor],
        columns: list[list[int]],
        names: list[str] | None,
        gaps: list[int] | None,
    ) -> "TargetGroups":
        models = {f"group{k}": member.model for k, member in enumerate(members)}
        fields = [{k: v for k, v in vars(m).items() if k not in _SHARED} for m in members]
        return TargetGroups(members[0].inputs, models, names, columns, fields, gaps)

    @cached_property
    def members(self) -> list[Predictor]:
        return [
            Predictor(self.inputs, {"model": self.models[f"group{k}"]}, None, **fields)
            for k, fields in enumerate(self.fields)
        ]

    @property
    def n_targets(self) -> int:
        return sum(map(len, self.columns))

    @property
    def has_gaps(self) -> bool:
        """Whether the groups have different rows."""
        return self.gaps is None or any(self.gaps)

    @property
    def spare_columns(self) -> list[str]:
        return self.target_names or []

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        return (self.n_targets,)

    @property
    def ranges(self) -> list[Ranges]:
        return [own for member in self.members for own in member.ranges]

    def require_outputs(self, outputs: Outputs) -> None:
        for member in self.members:
            member.require_outputs(outputs)

    def answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        each = [  # seeds of their own keep the groups' draws independent
            member.answers(rows, replace(outputs, seed=outputs.seed + (k << 64)))
            for k, member in enumerate(self.members)
        ]
        return {key: self._joined([own[key] for own in each], axis=1) for key in each[0]}

    def gradient_at(self, rows: np.ndarray) -> np.ndarray:
        return self._joined([member.gradient_at(rows) for member in self.members], axis=1)

    def error_bound_at(self, rows: np.ndarray, norm: Any) -> np.ndarray:
        norms = checked_norm(norm, self.n_targets)
        each = [
            member.error_bound_at(rows, None if norms is None else norms[columns])
            for member, columns in zip(self.members, self.columns)
        ]
        return self._joined(each, axis=1)

    def importances(self) -> np.ndarray:
        each = [member.importances() for member in self.members]
        return np.average(each, 0, list(map(len, self.columns)))

    def refitted(self, y: Any) -> "Predictor | TargetGroups":
        targets, names = Numbers.of(y, self.has_gaps)[1], target_names(y)
        fitted = self.target_names
        if names and fitted and names != fitted and sorted(names) == sorted(set(fitted)):
            return self._reordered(names).refitted(y)
        labels = names or list(map(str, range(targets.shape[1])))
        members, columns = self.members, self.columns
        is_renamed = names and fitted and names != fitted
        if self.has_gaps:
            self._require_same_gaps(targets, labels)
        elif targets.shape[1] != self.n_targets or is_renamed:
            members, columns = self._best_for(targets)
            if len(members) == 1:
                return members[0].refitted(y)
        new = [
            member.refitted(_complete(targets[:, own]), [labels[j] for j in own])
            for member, own in zip(members, columns)
        ]
        gaps = self.gaps if self.has_gaps else [0] * targets.shape[1]
        return TargetGroups.of(new, columns, names, gaps)

    def _reordered(self, names: list[str]) -> "TargetGroups":
        """Each target keeps its model, and answers come in the order of these names."""
        places = np.arange(self.n_targets)[target_order(names, self.target_names)]
        groups = sorted(
            zip((places[own].tolist() for own in self.columns), self.members),
            key=lambda group: min(group[0]),
        )
        gaps = self.gaps and [self.gaps[j] for j in np.argsort(places)]
        return TargetGroups.of([m for _, m in groups], [own for own, _ in groups], names, gaps)

    def _best_for(self, targets: np.ndarray) -> tuple[list[Predictor], list[list[int]]]:
        """The members that some of these new targets do best with, and those targets."""
        with warnings.catch_warnings(action="ignore"):
            errors = [member.refitted(targets).leave_one_out["rmse"] for member in self.members]
        used = dict.fromkeys((best := np.argmin(errors, axis=0)).tolist())
        return [self.members[k] for k in used], [np.flatnonzero(best == k).tolist() for k in used]

    def _require_same_gaps(self, targets: np.ndarray, labels: list[str]) -> None:
        pairs = zip(self.members, self.columns)
        fitted = self._joined([[m.model.model.n_rows] * len(own) for m, own in pairs], axis=0)
        found = (~np.isnan(targets)).sum(axis=0)
        if not np.array_equal(found, fitted) or not np.isnan(targets).any():
            raise ValueError(
                f"The targets were fitted on rows of their own, {fitted.tolist()} in number, and y "
                f"has {found.tolist()}. Give refit all of the rows, with the same gaps, or use fit."
            )
        missing = np.isnan(targets)
        checksums = gap_checksums(missing[~missing.all(axis=1)])  # as the fit dropped those rows
        for label, old, new in zip(labels, self.gaps or (), checksums):
            if old != new:
                raise ValueError(
                    f"The target {label!r} has its gaps in other rows than when it was fitted. "
                    "Give refit the same rows in the same order, with the same gaps, or use fit."
                )

    def extended(self, given: Given) -> "TargetGroups":
        rows = added_rows(self, given, lambda y: Numbers.of(y, gaps=True)[1], gaps=True)
        if (count := rows.targets.shape[1]) != self.n_targets:
            raise ValueError(f"y has {count} columns, and the model has {self.n_targets}.")
        for own in self.columns:
            if np.ptp(np.isnan(rows.targets[:, own]).astype(int), axis=1).any():
                raise ValueError(
                    f"The targets {own} share a model, so a new row needs all of them or none. "
                    "Drop the other rows, or fit again."
                )
        pairs = zip(self.members, self.columns)
        new = [member.with_rows(rows.of_targets(own)) for member, own in pairs]
        gaps = self.gaps and followed_by(self.gaps, rows.gap_patterns(), len(rows.X))
        return TargetGroups.of(new, self.columns, self.target_names, gaps)

    def attributes(self) -> dict[str, Any]:
        """The settings are those of the first target."""
        own = {"validation_": Numbers(False).shown(self._scores()), "target_groups_": self.columns}
        return self.members[0].attributes() | own

    def facts(self) -> dict[str, Any]:
        groups = [{"targets": c} | member.facts() for c, member in zip(self.columns, self.members)]
        is_measured = all(member.importance is not None for member in self.members)
        importance = self.importances().tolist() if is_measured else None
        own = {"target_groups": groups, "gap_checksums": self.gaps}
        return {"leave_one_out": self._scores(), "importance": importance} | own

    @staticmethod
    def fields_from(facts: dict[str, Any]) -> dict[str, Any]:
        groups = facts["target_groups"]
        return {
            "columns": [group["targets"] for group in groups],
            "fields": list(map(Predictor.fields_from, groups)),
            "gaps": facts["gap_checksums"],
        }

    def _scores(self) -> dict[str, Any]:
        each = [member.leave_one_out for member in self.members]
        shared = [name for name in each[0] if all(isinstance(s.get(name), list) for s in each)]
        lists = {name: self._joined([s[name] for s in each], axis=0).tolist() for name in shared}
        return lists | {"n_rows": min(s["n_rows"] for s in each), "held_out": each[0]["held_out"]}

    def _joined(self, each: list[Any], axis: int) -> np.ndarray:
        return np.concatenate(each, axis).take(np.argsort(np.concatenate(self.columns)), axis)


def _complete(targets: np.ndarray) -> np.ndarray:
    return targets[~np.isnan(targets).any(axis=1)]
