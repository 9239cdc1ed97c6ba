"""A saved model in a few lines."""

from typing import Any

import numpy as np

from raykern.columns.schema import Schema
from raykern.columns.weights import Weighing
from raykern.files.table import listing
from raykern.kernels.families import described_kernel
from raykern.store.folder import SavedModel

MOST_LISTED = 40
_KINDS = {
    "number": "numbers",
    "boolean": "booleans",
    "date": "dates",
    "category": "categories",
    "identifier": "left out as identifiers",
    "empty": "left out as empty",
    "ignored": "ignored",
}
_LEARNT = {
    "scales": "scales (one learnt for each column)",
    "linear": "linear (a learnt map of the columns)",
    None: "none",
}


def describe(saved: SavedModel) -> dict[str, Any]:
    description, facts = saved.description, saved.description["facts"]
    prefix, model = next(iter(description["models"].items()))
    features = description["feature_names"]
    schema = description.get("schema") or (facts.get("layout") or {}).get("schema")
    names = features or [str(j) for j in range(description["n_features"])]
    lines = {
        **_scores(facts),
        "estimator": description["estimator"],
        "rows": model["n_rows"],
        "features": f"{description['n_features']} ({listing(features) if features else 'unnamed'})",
        **_by_kind(schema["columns"] if schema else []),
    }
    if facts.get("target_names"):
        lines["target"] = listing(facts["target_names"])
    if classes := facts.get("classes"):
        lines["classes"] = f"{len(classes['values'])} ({listing(classes['values'])})"
        if factors := facts.get("class_weights"):
            each = [f"{w:.3g} for {label!r}" for w, label in zip(factors, classes["values"])]
            lines["class weights"] = listing(each, shown=str)
    if (effort := description["parameters"].get("effort", "default")) != "default":
        lines["effort"] = effort
    if "stages" in facts:
        for stage, own in zip(facts["stages"], description["models"].values()):
            columns, title = [names[j] for j in stage["columns"]], f"stage {stage['name']}"
            lines[title] = listing(columns, MOST_LISTED)
            lines |= {f"{title}, {name}": v for name, v in _settings(own, [], Weighing()).items()}
    elif "target_groups" in facts:
        for group, own in zip(facts["target_groups"], description["models"].values()):
            known = facts["target_names"]
            title = listing([known[j] if known else j for j in group["targets"]])
            settings = _settings(own, [], Weighing.from_facts(group))
            lines |= {f"{name} of {title}": value for name, value in settings.items()}
    else:
        bend = saved.files[f"{prefix}-scaling"].read().get("bend")
        bent = [] if "embedding" in saved.files else _bent(bend, names, description)
        lines |= _settings(model, bent, Weighing.from_facts(facts))
    if "cost" in facts:
        lines["matching cost"] = facts["cost"]
    ranked = sorted(zip(facts.get("importance") or (), names), key=lambda pair: -pair[0])
    lines |= {f"importance of {name}": f"{share:.1%}" for share, name in ranked[:MOST_LISTED]}
    size = sum(file.size for file in saved.every_file())
    return lines | {"size": f"{size / 1e6:,.2f} MB", "format version": saved.format_version}


def _settings(model: dict[str, Any], bent: list[str], weighing: Weighing) -> dict[str, Any]:
    kernel, scaling = model["kernel"], model["scaling"]["name"]
    lines = {"kernel": kernel.get("family") or kernel.get("code") or repr(described_kernel(kernel))}
    if length := kernel.get("length_scale"):
        lines["length scale"] = "one for each column" if isinstance(length, list) else length
    lines["alpha"] = weighing.users_alpha((local := model.get("local", model))["alpha"])
    lines["scaling"] = _LEARNT.get(scaling, scaling)
    if local.get("huber"):
        lines["loss"] = "huber"
    if bent:
        lines["tails drawn in"] = listing(bent)
    sizes = {"clusters": "n_clusters", "overlap": "overlap", "centres": "n_centers"}
    return lines | {title: model[key] for title, key in sizes.items() if key in model}


def _scores(facts: dict[str, Any]) -> dict[str, str]:
    lines, scores = {}, dict(facts.get("leave_one_out") or facts.get("held_out", {}))
    ours = "leave-groups-out" if scores.pop("held_out", "rows") == "groups" else "leave-one-out"
    ours = "held-out" if "held_out" in facts else ours
    for name, score in scores.items():
        if name == "recall":  # the worst classes first, since only a dozen are shown
            known = [pair for pair in zip(score, facts["classes"]["values"]) if pair[0] is not None]
            each = [f"{recall:.3g} of {label!r}" for recall, label in sorted(known)]
        else:
            each = [f"{value:.4g}" for value in np.ravel(score) if value is not None]
        whose = "trivial model's" if name.startswith("trivial_") else ours
        if each and name != "n_rows":
            title = name.removeprefix("trivial_").replace("_", " ")
            lines[f"{whose} {title}"] = listing(each, shown=str)
    return lines


def _by_kind(columns: list[dict[str, Any]]) -> dict[str, str]:
    def entry(column: dict[str, Any]) -> str:
        levels = f" ({len(column['levels']):,} levels)" if "levels" in column else ""
        return f"{column['name']!r}{levels}{' (with gaps)' if column.get('flagged') else ''}"

    groups = {title: [entry(c) for c in columns if c["kind"] == k] for k, title in _KINDS.items()}
    return {title: listing(group, MOST_LISTED, str) for title, group in groups.items() if group}


def _bent(bend: np.ndarray | None, names: list[str], description: dict[str, Any]) -> list[str]:
    """The columns whose transform is far from straight within a standard deviation or two."""
    if bend is None:
        return []
    schema = description["schema"]
    owners = np.repeat(names, Schema.from_json(schema).widths if schema else 1)
    return list(dict.fromkeys(owners[bend > 0.75].tolist()))
