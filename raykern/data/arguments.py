"""The arguments of `fit`, and which of their rows are fitted: those with a target and a weight."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from raykern.columns.groups import group_numbers, groups_in_column, renumbered
from raykern.columns.targets import (
    column_names,
    count_left_out,
    paired,
    rows_with_targets,
    target_columns,
)
from raykern.columns.weights import checked_weights, require_some_weight, weights_in_column
from raykern.files.frames import target_names
from raykern.files.table import Table, row_number


@dataclass(frozen=True)
class Kept:
    """A table has lost the other rows. In an array they are copies of a kept one until `chosen`
    drops them, so that checks pass over them, and still name rows by their places."""

    X: Any
    y: Any
    target_names: list[str] | None
    groups: np.ndarray | None
    weights: np.ndarray | None
    places: np.ndarray  # of the rows, in the whole
    where: Callable[[int], str]  # which takes such a place
    mask: np.ndarray

    def chosen(self, values: Any) -> Any:
        if values.shape[0] != len(self.mask):
            raise ValueError(
                f"X has {len(self.mask)} rows and y has {values.shape[0]}; they must agree."
            )
        return values if self.mask.all() else values[self.mask]


@dataclass(frozen=True)
class FitArguments:
    X: Any
    y: Any
    groups: Any = None
    weights: Any = None
    target_names: list[str] | None = None  # where y does not carry them

    def named_targets(self) -> list[str]:
        """For an X that is out of core, beside which the other arguments can only be names."""
        rule = "With a Ray Dataset or a path as X, {} is the name of a column."
        for option, value in ("groups", self.groups), ("sample_weight", self.weights):
            if not isinstance(value, str | None):
                raise ValueError(rule.format(option))
        if (names := column_names(self.y)) is None:
            raise ValueError(rule.format("y"))
        return names

    def aside(self, table: Table, labels: bool = False) -> list[str]:
        """The columns that are named here, and so are no features."""
        named = [name for name in (self.groups, self.weights) if isinstance(name, str)]
        return target_columns(table, self.y, labels) + named

    def kept(self, table: Table | None, labels: bool, allow_missing: bool) -> Kept:
        """`table` is X, if that is one."""
        kept = (
            self._of_array(allow_missing)
            if table is None
            else self._of_table(table, labels, allow_missing)
        )
        return replace(kept, target_names=self.target_names or kept.target_names)

    def _of_table(self, whole: Table, labels: bool, allow_missing: bool) -> Kept:
        table, y, names = paired(whole, self.y, labels, allow_missing)
        kept, weights, groups = rows_with_targets(whole, self.y, labels, allow_missing), None, None
        if isinstance(self.weights, str):
            weights = weights_in_column(table, self.weights)
        elif self.weights is not None:
            weights = checked_weights(self.weights, len(whole), kept)
        if weights is not None:
            require_some_weight((counted := weights > 0).sum())
            table, y, weights = table.filter(counted), y[counted], weights[counted]
            kept[kept] = counted
        if isinstance(self.groups, str):
            groups = groups_in_column(table, self.groups)
        elif self.groups is not None:
            groups = renumbered(group_numbers(self.groups, len(whole))[kept])
        places, mask = np.flatnonzero(kept), np.ones(len(table), bool)
        return Kept(table, y, names, groups, weights, places, whole.where, mask)

    def _of_array(self, allow_missing: bool) -> Kept:
        X, y, weights, groups = self.X, self.y, None, None
        count = next(iter(np.shape(X if hasattr(X, "shape") else np.asarray(X, object))), 0)
        kept = np.ones(count, bool)
        if allow_missing and count and _are_several(y, count):
            kept = ~np.isnan(np.asarray(y)).all(axis=1)
            count_left_out(count, int(kept.sum()), "X")
        if self.weights is not None:
            weights = checked_weights(self.weights, count, kept)
            kept[kept], weights = weights > 0, weights[weights > 0]
            require_some_weight(len(weights))
        if self.groups is not None:
            groups = renumbered(group_numbers(self.groups, count)[kept])
        if not kept.all():
            sources = np.where(kept, np.arange(count), kept.argmax())
            X = (X.tocsr() if issparse(X) else np.asarray(X))[sources]
            y = np.asarray(y)[sources] if np.shape(y)[:1] == (count,) else y
        places = np.flatnonzero(kept)
        return Kept(X, y, target_names(self.y), groups, weights, places, row_number, kept)


def _are_several(y: ArrayLike, count: int) -> bool:
    values = np.asarray(y)
    return values.dtype.kind == "f" and values.ndim == 2 and len(values) == count < values.size
