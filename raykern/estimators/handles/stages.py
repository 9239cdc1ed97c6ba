"""A chain's stages, from the user's list: their columns, and how each kind is fitted."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.utils import _safe_indexing

import raykern
from raykern.columns.kinds import named_columns
from raykern.estimators.handles.handle import Handle
from raykern.estimators.handles.inputs import Encoded
from raykern.files.table import Table
from raykern.kernels.defaults import checked_kernel
from raykern.kernels.families import describe_kernel
from raykern.multiscale import updating
from raykern.multiscale.hosted import HostedModel
from raykern.multiscale.rows import ArrayRows


@dataclass(frozen=True)
class Entry:
    name: str
    estimator: Any
    columns: list[str]

    @property
    def is_own(self) -> bool:
        """Whether a model folder can hold it. A subclass or a kernel may be the user's code."""
        if type(self.estimator) not in (raykern.MultiscaleRegressor, raykern.KernelRegressor):
            return False
        kernel = checked_kernel(self.estimator.kernel)
        return isinstance(kernel, str) or "code" not in describe_kernel(kernel)

    def option(self, name: str, header: Table) -> list[str]:
        """The columns that its own `categorical` or `ignore` names."""
        own = header.select(self.columns)
        return own.find_all(named_columns(name, getattr(self.estimator, name, None), self.columns))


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
    names, found = [stage[0] for stage in stages], []
    for name, estimator, given in stages:
        if names.count(name) > 1 or "__" in name or name == "stages":
            raise ValueError(f"The stage name {name!r} must be unique, without '__', not 'stages'.")
        if is_classifier(estimator):
            raise ValueError(f"The stage {name!r} is a classifier. A chain sums regressors.")
        columns = named_columns(f"The stage {name!r}", given, header.names)
        if given is not None and not columns:
            raise ValueError(f"The stage {name!r} has no columns. None gives it all of them.")
        own = header.select(columns or header.names)
        if type(estimator) is raykern.Chain:
            found += entries_of(estimator.stages, own, f"{prefix}{name}__")
        else:
            found.append(Entry(prefix + name, estimator, own.names))
    return found


@dataclass(frozen=True)
class OwnStage:
    """Its later sweeps reuse the clusters' factors."""

    estimator: Any
    data: Encoded

    def fit(self, targets: np.ndarray) -> Any:
        with warnings.catch_warnings():  # only the chain as a whole must have learnt something
            warnings.filterwarnings("ignore", "Little or nothing was learnt")
            fitted = clone(self.estimator).fit(self.data.first(len(targets)), targets)
        return fitted._handle.model

    def refit(self, model: Any, targets: np.ndarray) -> Any:
        if not isinstance(model, HostedModel):
            return self.fit(targets)
        if (n := model.model.n_rows) < len(targets):
            more = partial(updating.extend, rows=ArrayRows(self.data.rows, targets)[n:])
            model = model.updated(more)[0]
        return model.updated(partial(updating.refit, targets=targets))[0]

    def predict(self, model: Any) -> np.ndarray:
        return model.predict(self.data.rows)


@dataclass(frozen=True)
class OtherStage:
    """Any regressor. It gets its columns as the user gave them, and is fitted anew every time."""

    estimator: Any
    X: Any

    def fit(self, targets: np.ndarray) -> Any:
        X = _safe_indexing(self.X, np.arange(len(targets)))
        return clone(self.estimator).fit(X, targets[:, 0] if targets.shape[1] == 1 else targets)

    def refit(self, model: Any, targets: np.ndarray) -> Any:
        return self.fit(targets)

    def predict(self, model: Any) -> np.ndarray:
        return np.asarray(model.predict(self.X), float).reshape(len(self.X), -1)


def columns_of(X: Any, names: list[str], table: Table | None) -> Any:
    """Of the user's own X, which is this `table` of ours, or else has positions for names."""
    if table is None:
        rows = np.asarray(X, object if isinstance(X, list | tuple) else None)
        return rows[:, np.array(names, int)]
    return _safe_indexing(X, list(map(table.names.index, table.find_all(names))), axis=1)


def input_names(handle: Handle, table: Table | None) -> list[str]:
    """What a query calls each of the chain's inputs."""
    if table is None:
        return list(map(str, range(handle.inputs.count)))
    if table.named and handle.inputs.names is not None:
        return handle.inputs.names
    return handle.inputs.by_position(table, [handle.spare_columns]).names
