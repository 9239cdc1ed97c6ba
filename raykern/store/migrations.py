"""Older formats, rewritten as the current one when they are read. Format 1 is a subset of 2."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.store.arrays import Arrays, ArraySource


def upgrade(
    version: int, description: dict[str, Any], files: dict[str, ArraySource]
) -> tuple[dict[str, Any], dict[str, ArraySource]]:
    if version >= 3:
        return description, files
    files = {name: _Format2Cluster(f) if "-cluster-" in name else f for name, f in files.items()}
    models = {
        name: facts | {"local": {k: v for k, v in facts["local"].items() if k != "form"}}
        for name, facts in description["models"].items()
    }
    return description | {"models": models}, files


@dataclass(frozen=True)
class _Format2Cluster:
    """It has its kernel's number, which is the model's unless it is 1, for Matérn 1/2."""

    file: ArraySource

    @property
    def size(self) -> int:
        return self.file.size

    def read(self) -> Arrays:
        arrays = self.file.read()
        return arrays | {"rough": np.asarray(arrays["form"] == 1)}
