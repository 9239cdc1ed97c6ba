"""Pickles of the release that wrote format 2, which hold its internal objects.

Each such object is read as a plain record of its attributes, whatever class now has its name.
The records are rewritten as format 2, and from there take the same path as a saved folder.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from raykern.columns.target_values import labels_to_json
from raykern.files.json_value import Json
from raykern.store.arrays import ArrayFile, Arrays

State = Json  # an object's attributes
_CLASSES = {
    "clustering.router": "Node Router",
    "estimators.conditions": "Conditions",
    "estimators.resident": "Resident",
    "kernels.scaling": "Scaling",
    "multiscale.coarse": "CoarseModel",
    "multiscale.local": "LocalModel LocalSettings",
    "multiscale.model": "Model SharedPart StoredPart UpdatedPart",
    "multiscale.plan": "Plan",
    "runtime.backends": "Workforce",
    "solvers.least_squares": "KernelBasis PolynomialBasis",
    "store.arrays": "ArrayFile",
    "tables.categories": "Category",
    "tables.layout": "Layout",
    "tables.quantities": "Quantity",
    "tables.schema": "Schema Unused",
}
_FAMILIES = ("gaussian", "matern12", "matern32", "matern52", "l1")  # by their `form`
# Private attributes, by the name of a model that the estimator has. A subclass's own are kept.
_PRIVATE = {
    "model": "schema target_names leave_one_out importance unexplained flat std_scale "
    "temperature knee",
    "decoder": "target_names layout conditions knots rng",
    "forward": "target_names pairs",
}


class _Record:
    def __init__(self, workforce: object = None, model: object = None):
        """Only a `Resident` was pickled as a call, with these arguments."""
        self.workforce, self.model = workforce, model


def register_old_classes() -> None:
    """Let `pickle` find a class under every name that it may ask for."""
    for path, names in _CLASSES.items():
        try:
            module = import_module(f"raykern.{path}")
        except ModuleNotFoundError:
            module = sys.modules[f"raykern.{path}"] = ModuleType(f"raykern.{path}")
        for name in names.split():
            vars(module).setdefault(name, _Record)


def upgrade_state(state: State) -> State:
    """An estimator's pickled state as it is now written. One that is so already is unchanged."""
    if "_saved" in state or not ("_residents" in state or {"_router", "labels_"} <= state.keys()):
        return state
    files: dict[str, Arrays] = {}
    residents, names = state.get("_residents", {}), state.get("feature_names_in_")
    ours = next((_PRIVATE[name] for name in residents if name in _PRIVATE), "router scaling")
    private = {name: state[f"_{name}"] for name in ours.split() if f"_{name}" in state}
    description = {
        "n_features": state["n_features_in_"],
        "feature_names": None if names is None else names.tolist(),
        "schema": _schema(private.get("schema")),
        "facts": _facts(state, private) if residents else _clustering(state, files),
        "models": {name: _model(each.model, name, files) for name, each in residents.items()},
    }
    saved = {"format_version": 2, "model": description, "files": files}
    if residents:
        saved["backend"] = vars(next(iter(residents.values())).workforce)
    # A fit's generator had moved past the training latents; a loaded model's was about to redraw
    # them. Only a fit makes parts that share their points.
    if "rng" in private and "all_points" in vars(residents["decoder"].model.parts[0]):
        saved["rng"] = state["_rng"]
    dropped = {"_residents", *(f"_{name}" for name in private)}
    return {key: value for key, value in state.items() if key not in dropped} | {"_saved": saved}


def _facts(state: State, private: State) -> Json:
    facts = {name: value for name, value in private.items() if name != "knots"}
    facts |= {name: state[f"{name}_"] for name in ("cost", "latent_dim") if f"{name}_" in state}
    if "classes_" in state:
        facts["classes"] = labels_to_json(state["classes_"])
    if layout := private.get("layout"):
        facts["layout"] = vars(layout) | {"schema": _schema(layout.schema)}
    if "conditions" in private:
        facts["conditions"] = vars(private["conditions"])
    knots = [each.tolist() for each in reversed(private.get("knots", []))]
    return facts | dict(zip(("knots", "level_knots"), knots))


def _clustering(state: State, files: dict[str, Arrays]) -> Json:
    root = state["_router"].root
    files |= {"model-router": _router(root), "model-scaling": _arrays(state["_scaling"])}
    form = getattr(root, "form", None)
    return {"kernel": None if form is None else {"family": _FAMILIES[form], "length_scale": 1.0}}


def _schema(schema: Any) -> Json | None:
    def column(fields: State) -> Json:
        if fields["kind"] != "category":
            return fields
        kept = {key: fields[key] for key in ("name", "kind", "levels")}
        return kept | {"points": fields["points"].tolist()}

    return schema and {"named": schema.named, "columns": [column(vars(c)) for c in schema.columns]}


def _model(model: Any, name: str, files: dict[str, Arrays]) -> Json:
    plan, coarse = model.plan, model.coarse
    basis = {} if coarse.basis is None else vars(coarse.basis)
    files[f"{name}-router"] = _router(plan.router.root)
    files[f"{name}-scaling"] = _arrays(plan.scaling)
    files[f"{name}-coarse"] = _arrays(coarse) | {"gram": model.coarse_gram}
    files[f"{name}-coarse"] |= {k: np.asarray(v) for k, v in basis.items() if v is not None}
    files |= {f"{name}-cluster-{j:05}": _cluster(part) for j, part in enumerate(model.parts)}
    local = dict(vars(plan.local))
    return {key: vars(plan)[key] for key in ("centred", "size_limit", "overlap", "dtype")} | {
        "n_rows": model.n_rows,
        "n_clusters": len(model.parts),
        "kernel": {"family": _FAMILIES[local["form"]], "length_scale": plan.kernel.length_scale},
        "scaling": {"name": plan.scaling.name, "n_rows": plan.scaling.n_rows},
        "local": local,
    }


def _arrays(record: object) -> Arrays:
    return {key: value for key, value in vars(record).items() if isinstance(value, np.ndarray)}


def _cluster(part: object) -> Arrays:
    fields = vars(part)
    if "file" in fields:
        return ArrayFile(**vars(fields["file"])).read()
    arrays = {key: np.asarray(value) for key, value in vars(fields.get("outline", part)).items()}
    if "all_points" in fields:
        rows = np.empty(len(arrays["coef"]), np.int64)
        rows[arrays["slots"]] = arrays["ids"]
        arrays["points"] = fields["all_points"][rows] - arrays["origin"]
    elif "base" in fields:
        arrays["points"] = np.concatenate([_cluster(fields["base"])["points"], arrays["points"]])
    return arrays


def _router(root: Any) -> Arrays:
    nodes, children = [root] if hasattr(root, "children") else [], []
    for node in nodes:
        for child in node.children:
            children.append(len(nodes) if hasattr(child, "children") else -1 - child)
            nodes += [child] * hasattr(child, "children")
    return {
        name: np.concatenate([vars(node)[name] for node in nodes] or [np.empty(0)])
        for name in ("centers", "prices", "widths")
    } | {
        "children": np.array(children, np.int64),
        "fanouts": np.array([len(node.children) for node in nodes], np.int64),
    }
