"""A handle to and from a model folder, or a pickle."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from raykern import __version__
from raykern.data.embedding import Embedding
from raykern.estimators.handles.chain import FittedChain
from raykern.estimators.handles.handle import Handle
from raykern.estimators.handles.inputs import Inputs, public_name
from raykern.estimators.handles.predictor import Predictor
from raykern.estimators.handles.sampler import FittedSampler
from raykern.estimators.handles.target_groups import TargetGroups
from raykern.estimators.handles.transport import FittedMap
from raykern.kernels.base import as_kernel
from raykern.kernels.defaults import checked_kernel
from raykern.kernels.families import describe_kernel
from raykern.multiscale.hosted import HostedModel
from raykern.multiscale.saving import (
    Writer,
    read_center_model,
    read_model,
    write_center_model,
    write_model,
)
from raykern.parallel.backend import Backend
from raykern.store.arrays import DamagedModelError
from raykern.store.folder import FolderWriter, SavedModel
from raykern.store.pickles import PickleWriter, open_pickled

# Where a model runs is the choice of whoever loads it, and a function cannot be saved.
_NOT_SAVED = ("backend", "n_workers", "device", "checkpoint", "verbose", "regularizer")
_HANDLES: dict[str, type[Handle]] = {
    "MultiscaleRegressor": Predictor,
    "MultiscaleClassifier": Predictor,
    "KernelRegressor": Predictor,
    "KernelClassifier": Predictor,
    "Chain": FittedChain,
    "Sampler": FittedSampler,
    "ConditionalSampler": FittedSampler,
    "TransportMap": FittedMap,
}


def save(estimator: Any, handle: Handle, path: str | os.PathLike) -> None:
    with FolderWriter(path) as folder:
        folder.commit(_write(handle, folder) | {"parameters": _parameters(estimator)})
    for name, hosted in handle.hosted.items():
        hosted.moved_to(folder.files, name)


def read_handle(saved: SavedModel, backend: Backend, kernel: Any = None) -> Handle:
    """`kernel` is the user's own, for a model that was fitted with one."""
    description, name = saved.description, saved.description["estimator"]
    if name not in _HANDLES:
        raise DamagedModelError(
            f"The model is a {name}, from a newer raykern than this one. Upgrade raykern."
        )
    saved.require_kernel(callable(kernel))
    inputs, facts = Inputs.from_json(name, description), description["facts"]
    if "embedding" in saved.files:
        inputs = replace(inputs, embedding=Embedding(**saved.files["embedding"].read()))
    kernel = None if kernel is None else inputs.on_coordinates(checked_kernel(kernel))
    models = {
        key: read_center_model(saved, key, model, kernel)
        if "n_centers" in model
        else HostedModel(read_model(saved, key, model, kernel), backend)
        for key, model in description["models"].items()
    }
    kind = TargetGroups if "target_groups" in facts else _HANDLES[name]
    handle = kind(inputs, models, facts["target_names"], **kind.fields_from(facts))
    if isinstance(handle, FittedSampler):
        seed = description["parameters"].get("random_state")
        return handle.with_arrays(facts, saved.files).seeded(seed)
    return handle


def to_pickle(handle: Handle) -> dict[str, Any]:
    """Unlike a folder, a pickle also holds the backend, a user's kernel and a sampler's stream."""
    writer = PickleWriter()
    state = writer.commit(description := _write(handle, writer))
    if any("code" in model["kernel"] for model in description["models"].values()):
        state["kernel"] = handle.attributes()["kernel_"]
    if isinstance(handle, FittedSampler):
        state["rng"] = handle.stream
    backend = next((model.backend for model in handle.hosted.values()), Backend())
    return state | {"backend": vars(backend)}


def from_pickle(state: dict[str, Any], name: str, random_state: Any) -> Handle:
    saved = open_pickled(state)
    saved = replace(
        saved,
        description={"estimator": name, "parameters": {"random_state": _to_json(random_state)}}
        | saved.description,
    )
    handle: Any = read_handle(saved, Backend(**state["backend"]), state.get("kernel"))
    return replace(handle, stream=state["rng"]) if "rng" in state else handle


def _write(handle: Handle, folder: Writer) -> dict[str, Any]:
    def write(name: str, model: Any) -> dict[str, Any]:
        if isinstance(model, HostedModel):
            return write_model(model.model, folder, name, lambda: model.ensemble.placement.pool)
        return write_center_model(model, folder, name)

    if handle.inputs.embedding is not None:
        folder.write("embedding", vars(handle.inputs.embedding))
    if isinstance(handle, FittedSampler) and handle.triangular is not None:
        folder.write("triangular", handle.triangular.arrays())
    return {
        "estimator": handle.inputs.owner,
        "raykern": __version__,
        **handle.inputs.to_json(),
        "facts": {"target_names": handle.target_names} | handle.facts(),
        "models": {name: write(name, model) for name, model in handle.models.items()},
    }


def _parameters(estimator: Any) -> dict[str, Any]:
    options = estimator.get_params(deep=False).items()
    return {name: _to_json(value) for name, value in options if name not in _NOT_SAVED}


def _to_json(value: Any) -> Any:
    if hasattr(value, "fit"):  # a chain's stage
        return {"estimator": public_name(value), "parameters": _parameters(value)}
    if callable(value):
        return describe_kernel(as_kernel(value))
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None
    if isinstance(value, Mapping):  # JSON's keys would all be text
        return [[_label(key), _to_json(item)] for key, item in value.items()]
    if np.iterable(value) and not isinstance(value, str):
        return list(map(_to_json, value))
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _label(key: Any) -> Any:
    key = key.item() if isinstance(key, np.number | np.bool_) else key
    return key if isinstance(key, int | float) else str(key)
