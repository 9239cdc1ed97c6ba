"""What every estimator with workers and a model folder shares."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from raykern import __version__
from raykern.columns.checks import require_option
from raykern.columns.schema import Schema
from raykern.kernels.base import Kernel
from raykern.kernels.families import describe_kernel, described_kernel
from raykern.multiscale.hosted import HostedModel
from raykern.multiscale.saving import read_model, stored_parts, write_model
from raykern.parallel.backend import Backend
from raykern.store.arrays import ArraysInMemory
from raykern.store.folder import FolderWriter, SavedModel
from raykern.store.migrations import upgrade
from raykern.store.old_pickles import upgrade_state

# Where a model runs is the choice of whoever loads it, and a function cannot be saved.
_NOT_SAVED = ("backend", "n_workers", "device", "checkpoint", "regularizer")


class Saveable(BaseEstimator, ABC):
    """An estimator made of named multiscale models and a few facts that fit in JSON."""

    backend: str
    _residents: dict[str, HostedModel]
    _schema: Schema | None = None  # if the input was a table

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_residents")

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to a folder, at a path or a URI. A model there is replaced atomically."""
        check_is_fitted(self)
        parameters = self.get_params(deep=False)
        description = {
            "estimator": self._saved_name(),
            "raykern": __version__,
            "parameters": {
                name: _to_json(value)
                for name, value in parameters.items()
                if name not in _NOT_SAVED
            },
            "n_features": self.n_features_in_,
            "feature_names": _to_json(getattr(self, "feature_names_in_", None)),
            "schema": self._schema and self._schema.to_json(),
            "facts": self._facts(),
        }
        with FolderWriter(path) as folder:
            models = {
                name: write_model(
                    resident.model,
                    folder,
                    name,
                    lambda: resident.ensemble.placement.pool,  # noqa: B023
                )
                for name, resident in self._residents.items()
            }
            folder.commit({**description, "models": models})
        for name, resident in self._residents.items():
            resident.moved_to(stored_parts(folder.files, name, len(resident.model.parts)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        old = any(hasattr(each, "workforce") for each in state.get("_residents", {}).values())
        state = dict(upgrade_state(state) if old else state)
        saved = state.pop("_saved", None)
        super().__setstate__(state)
        if saved is not None:
            files: Any = {name: ArraysInMemory(arrays) for name, arrays in saved["files"].items()}
            self._read(
                SavedModel(*upgrade(2, saved["model"], files), "", 2), Backend(**saved["backend"])
            )
            if "rng" in saved:
                self._rng = saved["rng"]

    def resize(self, n_workers: int) -> Self:
        """Spread the clusters over this many workers. Other threads may go on predicting."""
        check_is_fitted(self)
        require_option("n_workers", n_workers, count_from=1)
        for resident in self._residents.values():
            resident.resize(n_workers)
        return self

    def close(self) -> None:
        """Release the workers. The model goes on working, in this process."""
        for resident in getattr(self, "_residents", {}).values():
            resident.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _fit_or_keep(self, *data: Any) -> Self:
        return self._all_or_nothing(lambda draft: draft._fit(*data))

    def _all_or_nothing(self, change: Callable[[Self], None]) -> Self:
        """Change a copy and become it, so that a failure leaves an earlier fit as it was."""
        draft = copy.copy(self)
        change(draft)
        self.__dict__ = draft.__dict__
        return self

    def _apply(self, name: str, rows: np.ndarray) -> np.ndarray:
        return self._residents[name].ensemble.predict(rows)

    @classmethod
    def _from_saved(cls, saved: SavedModel, backend: Backend) -> Self:
        description = saved.description
        parameters = {
            name: described_kernel(value) if name == "kernel" and isinstance(value, dict) else value
            for name, value in description["parameters"].items()
        }
        estimator = cls(**parameters)
        where = {k: v for k, v in vars(backend).items() if k in estimator.get_params()}
        estimator.set_params(**where)
        return estimator._read(saved, backend)

    def _read(self, saved: SavedModel, backend: Backend) -> Self:
        estimator, description = self, saved.description
        estimator.n_features_in_ = description["n_features"]
        if description["feature_names"] is not None:
            estimator.feature_names_in_ = np.array(description["feature_names"], dtype=object)
        if description.get("schema"):
            estimator._schema = Schema.from_json(description["schema"])
        estimator._residents = {
            name: HostedModel(read_model(saved, name, facts), backend)
            for name, facts in description["models"].items()
        }
        estimator._restore(description["facts"])
        return estimator

    @classmethod
    def _saved_name(cls) -> str:
        """A user's subclass is saved as the class of ours that it extends."""
        return next(base.__name__ for base in cls.__mro__ if base.__module__.startswith("raykern."))

    @abstractmethod
    def _fit(self, X: Any, y: Any) -> None:
        """Set `_residents` and whatever `_facts` reports."""

    @abstractmethod
    def _facts(self) -> dict[str, Any]:
        """What was learnt besides the models."""

    @abstractmethod
    def _restore(self, facts: dict[str, Any]) -> None:
        """The inverse of `_facts`."""


def _to_json(value: Any) -> Any:
    if isinstance(value, Kernel):
        return describe_kernel(value)
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
