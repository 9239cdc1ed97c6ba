"""An estimator's options as a model folder holds them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from raykern.data.inputs import public_name
from raykern.files.json_value import Json
from raykern.kernels.base import as_kernel
from raykern.kernels.families import describe_kernel

# Where a model runs is the choice of whoever loads it, and a function cannot be saved.
_NOT_SAVED = ("backend", "n_workers", "device", "checkpoint", "verbose", "regularizer")


def saved_parameters(estimator: BaseEstimator) -> Json:
    options = estimator.get_params(deep=False).items()
    return {name: as_json(value) for name, value in options if name not in _NOT_SAVED}


def as_json(value: Any) -> Any:
    if hasattr(value, "fit"):  # a chain's stage
        return {"estimator": public_name(value), "parameters": saved_parameters(value)}
    if callable(value):
        return describe_kernel(as_kernel(value))
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None
    if isinstance(value, Mapping):  # JSON's keys would all be text
        return [[_label(key), as_json(item)] for key, item in value.items()]
    if np.iterable(value) and not isinstance(value, str):
        return list(map(as_json, value))
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _label(key: object) -> object:
    key = key.item() if isinstance(key, np.number | np.bool_) else key
    return key if isinstance(key, int | float) else str(key)
