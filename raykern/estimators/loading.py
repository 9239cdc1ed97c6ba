"""Open any saved estimator."""

import os
from typing import Any

import raykern
from raykern.parallel.backend import Backend
from raykern.store.arrays import DamagedModelError
from raykern.store.folder import SavedModel, open_folder


def load(
    path: str | os.PathLike,
    backend: str = "auto",
    *,
    n_workers: int | None = None,
    device: str = "cpu",
) -> Any:
    """The estimator saved at a path or URI. Each file is checked against its checksum.

    Raises FileNotFoundError if nothing is there, and ValueError for a folder that is damaged,
    incomplete, not a model, or written in a newer format.
    """
    return from_saved(open_folder(path), Backend(backend, n_workers, device))


def from_saved(saved: SavedModel, backend: Backend) -> Any:
    name = saved.description["estimator"]
    if name not in raykern.__all__:
        raise DamagedModelError(
            f"The model is a {name}, from a newer raykern than this one. Upgrade raykern."
        )
    return getattr(raykern, name)._from_saved(saved, backend)
