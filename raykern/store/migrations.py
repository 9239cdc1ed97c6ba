"""Older formats, rewritten as the current one when they are read. Format 1 is a subset of 2."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.store.arrays import Arrays, ArraysInMemory, ArraySource


def upgrade(
    version: int, description: dict[str, Any], files: dict[str, ArraySource]
) -> tuple[dict[str, Any], dict[str, ArraySource]]:
    if version < 8 and "has_gaps" in description["facts"]:
        description = description | {"facts": _with_gap_checksums(description["facts"])}
    if version >= 3:
        return description, files
    files = {name: _Format2Cluster(f) if "-cluster-" in name else f for name, f in files.items()}
    models, facts = dict(description["models"]), dict(description["facts"])
    for name, model in models.items():
        models[name] = model | {"local": {k: v for k, v in model["local"].items() if k != "form"}}
        if not model["size_limit"]:
            models[name] = _on_centers(name, model, files)
    if "conditions" in facts:
        facts["conditions"] = _condition_schema(**facts["conditions"])
    return description | {"models": models, "facts": facts}, files


def _with_gap_checksums(facts: dict[str, Any]) -> dict[str, Any]:
    """Only whether targets had gaps was stored. Without any, the checksums are known to be zero."""
    facts, count = dict(facts), sum(len(group["targets"]) for group in facts["target_groups"])
    facts["gap_checksums"] = None if facts.pop("has_gaps") else [0] * count
    return facts


def _on_centers(name: str, model: dict[str, Any], files: dict[str, ArraySource]) -> dict[str, Any]:
    """A fit on centres was stored as one cluster without members."""
    parts = [files.pop(f"{name}-{part}") for part in ("cluster-00000", "coarse", "router")]
    cluster, coarse, _ = (part.read() for part in parts)
    arrays = {"centers": cluster["points"], "coef": cluster["coef"], "offset": coarse["offset"]}
    files[f"{name}-centers"] = ArraysInMemory(arrays, sum(part.size for part in parts))
    kept = {key: model[key] for key in ("n_rows", "kernel", "scaling")}
    return kept | {"n_centers": len(cluster["coef"]), "alpha": model["local"]["alpha"]}


def _condition_schema(names: list[str] | None, levels: list[list[str] | None]) -> dict[str, Any]:
    """A condition was a complete column that NumPy cast to floats, or labels as written."""
    columns = [
        {"name": name, "kind": "ticks", "fill": 0.0, "periods": []}
        if labels is None
        else {"name": name, "kind": "category", "levels": labels, "unseen": 0, "exact": True}
        for name, labels in zip(names or map(str, range(len(levels))), levels)
    ]
    return {"named": names is not None, "columns": columns}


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
