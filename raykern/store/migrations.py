"""Older formats, rewritten as the current one when they are read. Format 1 is a subset of 2."""

from dataclasses import dataclass

import numpy as np

from raykern.files.json_value import Json
from raykern.store.arrays import Arrays, ArraysInMemory, ArraySource


def upgrade(
    version: int, description: Json, files: dict[str, ArraySource]
) -> tuple[Json, dict[str, ArraySource]]:
    if version < 3:
        description, files = _from_format_2(description, files)
    if version < 8 and "has_gaps" in description["facts"]:
        description = description | {"facts": _with_checksums(description["facts"])}
    return _from_format_8(description) if version < 9 else description, files


def _from_format_8(description: Json) -> Json:
    """Its models were one flat table, and their scores and calibration were among the facts."""
    facts = description["facts"]
    models = {name: _leaf(name, model, facts) for name, model in description["models"].items()}
    if groups := facts.get("target_groups"):
        names = [f"group{k}" for k in range(len(groups))]
        parts = [_leaf(n, description["models"][n], group) for n, group in zip(names, groups)]
        stack = {"kind": "stack", "parts": parts, "targets": [group["targets"] for group in groups]}
        stack |= {"missing_checksums": facts["gap_checksums"], "scores": facts["leave_one_out"]}
        facts, models = groups[0] | facts, {"model": stack}
    elif "stages" in facts:
        parts, scores = [models[f"stage{k}"] for k in range(len(models))], facts["held_out"]
        total = {"kind": "sum", "parts": parts, "terms": facts["stages"], "scores": scores}
        models = {"model": total | {"n_targets": len(scores["rmse"])}}
    elif "forward" in models:
        models = {"model": models["forward"], "inverse": models["inverse"]}
    return description | {"facts": facts, "models": models}


def _leaf(name: str, model: Json, facts: Json) -> Json:
    scales, local = facts.get("std_scale", []), dict(model.get("local", {}))
    loss = "huber" if local.pop("huber", False) else "squared"
    kind = {"kind": "clusters", "local": local, "loss": loss} if local else {"kind": "centers"}
    calibration = {
        "scores": facts.get("leave_one_out", {}),
        "unexplained": facts.get("unexplained", 1.0),
        "std_scale": scales,
        "std_curves": facts.get("std_curves") or [()] * len(scales),
        "softmax": [facts["temperature"], facts["knee"]] if "classes" in facts else None,
    }
    return model | kind | calibration | {"files": name}


def _from_format_2(
    description: Json, files: dict[str, ArraySource]
) -> tuple[Json, dict[str, ArraySource]]:
    files = {name: _Format2Cluster(f) if "-cluster-" in name else f for name, f in files.items()}
    models, facts = dict(description["models"]), dict(description["facts"])
    for name, model in models.items():
        models[name] = model | {"local": {k: v for k, v in model["local"].items() if k != "form"}}
        if not model["size_limit"]:
            models[name] = _on_centers(name, model, files)
    if "conditions" in facts:
        facts["conditions"] = _condition_schema(**facts["conditions"])
    return description | {"models": models, "facts": facts}, files


def _with_checksums(facts: Json) -> Json:
    """Only whether any target was missing was stored. If none was, the checksums are zero."""
    facts, count = dict(facts), sum(len(group["targets"]) for group in facts["target_groups"])
    facts["gap_checksums"] = None if facts.pop("has_gaps") else [0] * count
    return facts


def _on_centers(name: str, model: Json, files: dict[str, ArraySource]) -> Json:
    """A fit on centres was stored as one cluster without members."""
    parts = [files.pop(f"{name}-{part}") for part in ("cluster-00000", "coarse", "router")]
    cluster, coarse, _ = (part.read() for part in parts)
    arrays = {"centers": cluster["points"], "coef": cluster["coef"], "offset": coarse["offset"]}
    files[f"{name}-centers"] = ArraysInMemory(arrays, sum(part.size for part in parts))
    kept = {key: model[key] for key in ("n_rows", "kernel", "scaling")}
    return kept | {"n_centers": len(cluster["coef"]), "alpha": model["local"]["alpha"]}


def _condition_schema(names: list[str] | None, levels: list[list[str] | None]) -> Json:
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
