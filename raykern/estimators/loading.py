"""Open any saved estimator."""

import os
from typing import Any

import raykern
from raykern.runtime.backends import check_backend
from raykern.store.arrays import DamagedModelError
from raykern.store.folder import open_folder


def load(path: str | os.PathLike, backend: str = "auto") -> Any:
    """The estimator saved at a path or URI, with every file checked against its checksum.

    Raises FileNotFoundError if nothing is there, and ValueError for a folder that is damaged,
    incomplete, not a model, or written in a newer format.
    """
    check_backend(backend, None)
    saved = open_folder(path)
    name = saved.description["estimator"]
    if name not in raykern.__all__:
        raise DamagedModelError(
            f"The model is a {name}, from a newer raykern than this one. Upgrade raykern."
        )
    return getattr(raykern, name)._from_saved(saved, backend)
