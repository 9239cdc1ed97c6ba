"""A saved model in a few lines."""

import numpy as np

from raykern.cli.assessment import assessment
from raykern.columns.kinds import UNUSED
from raykern.columns.schema import Schema
from raykern.columns.weights import Weighing
from raykern.data.target import Target
from raykern.files.json_value import Json
from raykern.files.table import listing
from raykern.kernels.families import described_kernel
from raykern.store.folder import SavedModel, saved_fits

MOST_LISTED, MOST_RANKED = 40, 10
_KINDS = {
    "number": "numbers",
    "boolean": "booleans",
    "date": "dates",
    "category": "categories",
    "identifier": "left out as identifiers",
    "empty": "left out as empty",
    "ignored": "ignored",
}
_IN_WORDS = {
    "gaussian": "gaussian (for a very smooth target)",
    "matern52": "matern52 (for a smooth target)",
    "matern32": "matern32 (for a fairly smooth target)",
    "matern12": "matern12 (for a rough target)",
    "l1": "l1 (for a rough target, column by column)",
    "scales": "scales (it learnt how much each column counts)",
    "linear": "linear (it learnt which mixtures of the columns count)",
    "principal": "principal (the directions in which the rows vary most)",
    "standard": "standard (each column in its standard deviations)",
    "erfinv": "erfinv (each column's range, stretched at its ends)",
    None: "none",
}


def describe(saved: SavedModel) -> dict[str, Json]:
    """Groups of facts, by their titles."""
    description, facts = saved.description, saved.description["facts"]
    names = description["feature_names"] or list(map(str, range(description["n_features"])))
    size = sum(file.size for file in saved.every_file())
    cost = {"matching cost": facts["cost"]} if "cost" in facts else {}
    return {
        "How good it is": assessment(description) | cost,
        "What each column was taken for": _columns(description),
        "What matters": _importances(description, names),
        "Settings": {"estimator": description["estimator"]}
        | _all_settings(saved, names)
        | {"size": f"{size / 1e6:,.2f} MB", "format version": saved.format_version},
    }


def has_own_columns(saved: SavedModel) -> bool:
    """Or else its kernel works on coordinates that were learnt from them all."""
    return saved.files.keys().isdisjoint({"embedding", "convolution"})


def _columns(description: Json) -> Json:
    facts, features = description["facts"], description["feature_names"]
    schema = description.get("schema") or (facts.get("layout") or {}).get("schema")
    lines = {"rows": saved_fits(description)[0]["n_rows"]}
    if facts.get("target_names"):
        lines["target"] = listing(facts["target_names"])
    if classes := facts.get("classes"):
        lines["classes"] = f"{len(classes['values'])} ({listing(classes['values'])})"
        if factors := facts.get("class_weights"):
            each = [f"{w:.3g} for {label!r}" for w, label in zip(factors, classes["values"])]
            lines["class weights"] = listing(each, shown=str)
    listed = "" if schema and features else f" ({listing(features) if features else 'unnamed'})"
    count = description["n_features"]
    unused = sum(c["kind"] in UNUSED for c in (description.get("schema") or {}).get("columns", ()))
    lines["features"] = f"{count - unused} (of {count} columns)" if unused else f"{count}{listed}"
    if shape := description["parameters"].get("image_shape"):
        lines["features"] = f"{description['n_features']} (images of {' × '.join(map(str, shape))})"
    return lines | _by_kind(schema["columns"] if schema else [])


def _importances(description: Json, names: list[str]) -> dict[str, str]:
    pairs = list(zip(description["facts"].get("importance") or [], names))
    if schema := description.get("schema"):
        pairs = [pair for pair, c in zip(pairs, schema["columns"]) if c["kind"] not in UNUSED]
    ranked = sorted(pairs, key=lambda pair: -pair[0])
    count = MOST_RANKED + (len(ranked) == MOST_RANKED + 1)
    lines = {f"importance of {name}": f"{share:.1%}" for share, name in ranked[:count]}
    if rest := ranked[count:]:
        lines[f"the other {len(rest):,} together"] = f"{sum(share for share, _ in rest):.1%}"
    return lines


def _all_settings(saved: SavedModel, names: list[str]) -> Json:
    description, facts = saved.description, saved.description["facts"]
    model, weighing = next(iter(description["models"].values())), Weighing.from_facts(facts)
    effort = description["parameters"].get("effort", "default")
    lines = {} if effort == "default" else {"effort": effort}
    if model["kind"] == "average":
        lines, model = lines | _members(model), model["parts"][0]
    if "parts" in model:
        return lines | _settings_of_parts(model, names, Target.from_json(facts), weighing)
    bend = saved.files[f"{model['files']}-scaling"].read().get("bend")
    bent = _bent(bend, names, description) if has_own_columns(saved) else []
    return lines | _settings(model, bent, weighing)


def _settings_of_parts(model: Json, names: list[str], target: Target, weighing: Weighing) -> Json:
    lines = {}
    for k, part in enumerate(model["parts"]):
        if model["kind"] == "sum":
            title = f"stage {(term := model['terms'][k])['name']}"
            lines[title] = listing([names[j] for j in term["columns"]], MOST_LISTED)
            before, after = f"{title}, ", ""
        else:
            targets = [target.names[j] if target.names else j for j in model["targets"][k]]
            before, after = "", f" of {listing(targets)}"
        if part["kind"] == "average":
            settings = _members(part) | _settings(part["parts"][0], [], weighing)
        else:
            settings = _settings(part, [], weighing)
        lines |= {f"{before}{name}{after}": value for name, value in settings.items()}
    return lines


def _members(average: Json) -> Json:
    total = sum(member["weight"] for member in average["members"]) or 1
    each = [f"{m['name']} {m['weight'] / total:.0%}" for m in average["members"] if m["weight"]]
    return {"members": f"{', '.join(each)} (their shares in a prediction)"}


def _settings(model: Json, bent: list[str], weighing: Weighing) -> Json:
    kernel, scaling = model["kernel"], model["scaling"]["name"]
    name = kernel.get("family") or kernel.get("code") or repr(described_kernel(kernel))
    lines: Json = {"kernel": _IN_WORDS.get(name, name)}
    if isinstance(length := kernel.get("length_scale"), list):
        lines["length scale"] = "one for each column"
    elif length:
        lines["length scale"] = f"{length:.3g} (how far a row's influence reaches, after scaling)"
    alpha = weighing.users_alpha(model.get("local", model)["alpha"])
    lines["alpha"] = f"{alpha:.3g} (how much it smooths; 0 passes through every row)"
    lines["scaling"] = _IN_WORDS.get(scaling, scaling)
    if model.get("loss", "squared") != "squared":
        lines["loss"] = model["loss"]
    if bent:
        lines["long tails drawn in"] = listing(bent)
    if "n_clusters" in model:
        lines["clusters"] = model["n_clusters"]
    if model.get("n_clusters", 1) > 1:
        meaning = "rows that a cluster borrows, for each of its own"
        lines["overlap"] = f"{model['overlap']:g} ({meaning})"
    return lines | ({"centres": model["n_centers"]} if "n_centers" in model else {})


def _by_kind(columns: list[Json]) -> dict[str, str]:
    def entry(column: Json) -> str:
        levels = f" ({len(column['levels']):,} levels)" if "levels" in column else ""
        levels += f" (in {column['unit']})" if column.get("unit") else ""
        levels += f" ({column['globe']})" if column.get("globe") else ""
        levels += f" (period {column['circle']:g})" if column.get("circle") and not levels else ""
        levels += f" (by the clock of {column['zone']})" if column.get("zone") else ""
        missing = " (with missing values)" if column.get("flagged") else ""
        return f"{column['name']!r}{levels}{missing}"

    groups = {title: [entry(c) for c in columns if c["kind"] == k] for k, title in _KINDS.items()}
    return {title: listing(group, MOST_LISTED, str) for title, group in groups.items() if group}


def _bent(bend: np.ndarray | None, names: list[str], description: Json) -> list[str]:
    """The columns whose transform is far from straight within a standard deviation or two."""
    if bend is None:
        return []
    schema = description["schema"]
    owners = np.repeat(names, Schema.from_json(schema).widths if schema else 1)
    return list(dict.fromkeys(owners[bend > 0.75].tolist()))
