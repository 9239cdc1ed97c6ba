"""A model to and from the files of a model folder. docs/model-format.md is the reference."""

from dataclasses import asdict
from typing import Any

import numpy as np

from raykern.clustering.router import Router
from raykern.kernels.machine import map_on_cores
from raykern.kernels.scaling import Scaling
from raykern.kernels.stationary import Kernel, family_name, named_kernel
from raykern.multiscale.coarse import CoarseModel
from raykern.multiscale.local import LocalSettings
from raykern.multiscale.model import Model, StoredPart
from raykern.multiscale.plan import Plan
from raykern.solvers.least_squares import Basis, KernelBasis, PolynomialBasis
from raykern.store.arrays import Arrays
from raykern.store.folder import FolderWriter, SavedModel


def describe_kernel(kernel: Kernel) -> dict[str, Any]:
    return {"family": family_name(kernel._form), "length_scale": kernel.length_scale}


def write_model(model: Model, folder: FolderWriter, name: str) -> dict[str, Any]:
    """Write the files `name-*`, and return what the manifest says of the model."""
    plan, coarse, scaling = model.plan, model.coarse, model.plan.scaling
    folder.write(f"{name}-router", plan.router.to_arrays())
    maps = {key: value for key, value in vars(scaling).items() if isinstance(value, np.ndarray)}
    folder.write(f"{name}-scaling", maps)
    basis = {} if coarse.basis is None else vars(coarse.basis)
    arrays = {"offset": coarse.offset, "coef": coarse.coef, **basis}
    folder.write(f"{name}-coarse", {key: np.asarray(value) for key, value in arrays.items()})
    map_on_cores(
        lambda j: folder.write(_cluster_name(name, j), model.parts[j].open().to_arrays()),
        range(len(model.parts)),
    )
    return {
        "n_rows": model.n_rows,
        "n_clusters": len(model.parts),
        "overlap": plan.overlap,
        "kernel": describe_kernel(plan.kernel),
        "scaling": {"name": scaling.name, "n_rows": scaling.n_rows},
        "dtype": plan.dtype,
        "local": asdict(plan.local),
    }


def read_model(saved: SavedModel, name: str, facts: dict[str, Any]) -> Model:
    def read(part: str) -> dict[str, Any]:
        return saved.files[f"{name}-{part}"].read()

    plan = Plan(
        Scaling(**facts["scaling"], **read("scaling")),
        facts["dtype"],
        named_kernel(**facts["kernel"]),
        facts["overlap"],
        Router.from_arrays(read("router")),
        LocalSettings(**{**facts["local"], "spread": tuple(facts["local"]["spread"])}),
    )
    arrays = read("coarse")
    coarse = CoarseModel(arrays["offset"], _basis(arrays), arrays["coef"])
    stored = [StoredPart(saved.files[_cluster_name(name, j)]) for j in range(facts["n_clusters"])]
    return Model(plan, coarse, tuple(map_on_cores(StoredPart.open, stored)), facts["n_rows"])


def _cluster_name(name: str, cluster: int) -> str:
    return f"{name}-cluster-{cluster:05}"


def _basis(arrays: Arrays) -> Basis | None:
    if "centers" in arrays:
        return KernelBasis(int(arrays["form"]), arrays["centers"], float(arrays["length"]))
    return PolynomialBasis(int(arrays["degree"]), arrays["length"]) if "degree" in arrays else None
