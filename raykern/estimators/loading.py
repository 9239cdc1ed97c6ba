"""Open any saved estimator."""

import os
from typing import Any

import raykern
from raykern.estimators.handles.saving import read_handle
from raykern.kernels.families import described_kernel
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
        handle = read_handle(saved, where, kernel)
        parameters = dict(saved.description["parameters"])
        if isinstance(described := parameters.get("kernel"), dict):
            parameters["kernel"] = kernel if "code" in described else described_kernel(described)
        estimator = getattr(raykern, handle.inputs.owner)(**parameters)
        estimator.set_params(
            **{k: v for k, v in vars(where).items() if k in estimator.get_params()}
        )
        return estimator._hold(handle)

    return read_folder(path, read)
