"""Open any saved estimator."""

import os
from typing import Any

import raykern
from raykern.files.json_value import Json
from raykern.kernels.families import described_kernel
from raykern.models.saving import Reader
from raykern.parallel.backend import Backend
from raykern.store.folder import SavedModel, read_folder


def load(
    path: str | os.PathLike,
    backend: str = "auto",
    *,
    n_workers: int | None = None,
    device: str = "cpu",
    kernel: Any = None,
) -> Any:
    """The estimator saved at a path or URI. Each file is checked against its checksum.

    A folder holds no code, so a `kernel` that is not made of the built-in ones must be given again.
    Raises FileNotFoundError if nothing is there, and ValueError for a folder that is damaged,
    incomplete, not a model, or written in a newer format.
    """
    where = Backend(backend, n_workers, device)

    def read(saved: SavedModel) -> Any:
        fitted = Reader(saved, where, kernel).fitted()
        return _unfitted(saved.description, where, kernel)._hold(fitted)

    return read_folder(path, read)


def _unfitted(description: Json, where: Backend, kernel: Any) -> Any:
    parameters = dict(description["parameters"])
    if isinstance(described := parameters.get("kernel"), dict):
        parameters["kernel"] = kernel if "code" in described else described_kernel(described)
    kinds = {"class_weight": dict, "periodic": dict, "sphere": tuple, "image_shape": tuple}
    for name, kind in kinds.items():
        if isinstance(listed := parameters.get(name), list):
            parameters[name] = kind(listed)
    if "stages" in parameters:
        parameters["stages"] = [
            (name, _unfitted(stage, where, kernel), at) for name, stage, at in parameters["stages"]
        ]
    estimator = getattr(raykern, description["estimator"])(**parameters)
    accepted = estimator.get_params(deep=False)
    return estimator.set_params(**{k: v for k, v in vars(where).items() if k in accepted})
