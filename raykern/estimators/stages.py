"""A chain's stages, from the user's list: their columns, and how each kind is fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import has_fit_parameter

import raykern
from raykern.columns.kinds import named_columns
from raykern.files.table import Table
from raykern.kernels.defaults import checked_kernel
from raykern.kernels.families import describe_kernel
from raykern.models.predictor import Predictor


@dataclass(frozen=True)
class Entry:
    name: str
    estimator: BaseEstimator
    columns: list[str]

    @property
    def is_own(self) -> bool:
        """Whether a model folder can hold it. A subclass or a kernel may be the user's code."""
        if type(self.estimator) not in (raykern.MultiscaleRegressor, raykern.KernelRegressor):
            return False
        kernel = checked_kernel(self.estimator.kernel)
        return isinstance(kernel, str) or "code" not in describe_kernel(kernel)

    def option(self, name: str, header: Table) -> list[str]:
        """The columns that one of its own options names, such as `ignore`."""
        table = header.select(self.columns)
        return table.find_all(
            named_columns(name, getattr(self.estimator, name, None), self.columns)
        )


def is_well_formed(stages: Any) -> bool:
    return isinstance(stages, list | tuple) and all(
        isinstance(stage, list | tuple)
        and len(stage) == 3
        and isinstance(stage[0], str)
        and all(hasattr(stage[1], method) for method in ("fit", "predict", "get_params"))
        for stage in stages
    )


def entries_of(stages: Any, header: Table, prefix: str = "") -> list[Entry]:
    """For a table of the input columns. A chain in a chain is the same sum as its stages."""
    if not is_well_formed(stages) or not stages:
        raise ValueError("stages must be a list of at least one (name, regressor, columns).")
    names, entries = [stage[0] for stage in stages], []
    for name, estimator, given in stages:
        if names.count(name) > 1 or "__" in name or name == "stages":
            raise ValueError(f"The stage name {name!r} must be unique, without '__', not 'stages'.")
        if is_classifier(estimator):
            raise ValueError(f"The stage {name!r} is a classifier. A chain sums regressors.")
        columns = named_columns(f"The stage {name!r}", given, header.names)
        if given is not None and not columns:
            raise ValueError(f"The stage {name!r} has no columns. None gives it all of them.")
        table = header.select(columns or header.names)
        if type(estimator) is raykern.Chain:
            entries += entries_of(estimator.stages, table, f"{prefix}{name}__")
        else:
            entries.append(Entry(prefix + name, estimator, table.names))
    return entries


@dataclass(frozen=True)
class OtherStage:
    """Any regressor. It gets its columns as the user gave them, and is fitted anew every time."""

    name: str
    columns: list[int]  # among the chain's inputs
    estimator: BaseEstimator
    X: Any
    weights: np.ndarray | None

    def fit(self, targets: np.ndarray) -> "OtherStage":
        X, y = _safe_indexing(self.X, np.arange(len(targets))), targets
        weighted = {} if self.weights is None else {"sample_weight": self.weights[: len(y)]}
        if weighted and not has_fit_parameter(self.estimator, "sample_weight"):
            raise ValueError(f"The regressor of the stage {self.name!r} takes no sample_weight.")
        fitted = clone(self.estimator).fit(X, y[:, 0] if y.shape[1] == 1 else y, **weighted)
        return replace(self, estimator=fitted)

    refit = fit

    def predict(self) -> np.ndarray:
        return np.asarray(self.estimator.predict(self.X), float).reshape(len(self.X), -1)


def columns_of(X: Any, names: list[str], table: Table | None) -> Any:
    """Of the user's own X, which is this `table` of ours, or else has positions for names."""
    if table is None:
        rows = np.asarray(X, object if isinstance(X, list | tuple) else None)
        return rows[:, np.array(names, int)]
    return _safe_indexing(X, list(map(table.names.index, table.find_all(names))), axis=1)


def input_names(predictor: Predictor, table: Table | None) -> list[str]:
    """What a query calls each of the chain's inputs."""
    if table is None:
        return list(map(str, range(predictor.inputs.count)))
    if table.named and predictor.inputs.names is not None:
        return predictor.inputs.names
    return predictor.inputs.by_position(table, [predictor.spare_columns]).names
