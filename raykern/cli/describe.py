"""A saved model in a few lines."""

from typing import Any

from raykern.store.folder import SavedModel
from raykern.tables.table import listing


def describe(saved: SavedModel) -> dict[str, Any]:
    description, facts = saved.description, saved.description["facts"]
    model = next(iter(description["models"].values()))
    features, kernel = description["feature_names"], model["kernel"]
    length = kernel["length_scale"]
    lines = {
        "estimator": description["estimator"],
        "rows": model["n_rows"],
        "features": f"{description['n_features']} ({listing(features) if features else 'unnamed'})",
    }
    if facts.get("target_names"):
        lines["target"] = listing(facts["target_names"])
    if "classes" in facts:
        lines["classes"] = (
            f"{len(facts['classes']['values'])} ({listing(facts['classes']['values'])})"
        )
    lines |= {
        "kernel": kernel["family"],
        "length scale": "one for each column" if isinstance(length, list) else length,
        "alpha": model["local"]["alpha"],
        "scaling": model["scaling"]["name"] or "none",
        "clusters": model["n_clusters"],
        "overlap": model["overlap"],
    }
    if "cost" in facts:
        lines["matching cost"] = facts["cost"]
    for name, score in facts.get("leave_one_out", {}).items():
        each = score if isinstance(score, list) else [score]
        lines[f"leave-one-out {name}"] = ", ".join(f"{value:.4g}" for value in each[:12])
    size = sum(file.size for file in saved.files.values())
    return lines | {"size": f"{size / 1e6:,.2f} MB", "format version": saved.format_version}
