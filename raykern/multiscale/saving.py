"""A model to and from the files of a model folder. docs/model-format.md is the reference."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from raykern.clustering.router import Router
from raykern.files import paths
from raykern.kernels.scaling import Scaling
from raykern.kernels.stationary import Kernel, family_name, named_kernel
from raykern.linalg.least_squares import Basis, KernelBasis, PolynomialBasis
from raykern.multiscale.coarse import CoarseModel
from raykern.multiscale.local import LocalSettings
from raykern.multiscale.model import Model, Part, StoredPart, is_stored, portable
from raykern.multiscale.plan import Plan
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.parallel.threads import map_on_cores
from raykern.store.arrays import ArrayFile, Arrays, write_arrays
from raykern.store.folder import FolderWriter, SavedModel

READ_WHOLE_UP_TO = 512 << 20


def describe_kernel(kernel: Kernel) -> dict[str, Any]:
    return {"family": family_name(kernel._form), "length_scale": kernel.length_scale}


def write_head(model: Model, folder: FolderWriter, name: str) -> dict[str, Any]:
    """Write all but the clusters, and return what the manifest says of the model."""
    plan, coarse, scaling = model.plan, model.coarse, model.plan.scaling
    folder.write(f"{name}-router", plan.router.to_arrays())
    maps = {key: value for key, value in vars(scaling).items() if isinstance(value, np.ndarray)}
    folder.write(f"{name}-scaling", maps)
    basis = {} if coarse.basis is None else vars(coarse.basis)
    basis = {key: value for key, value in basis.items() if value is not None}
    arrays = {"offset": coarse.offset, "coef": coarse.coef, "gram": model.coarse_gram, **basis}
    folder.write(f"{name}-coarse", {key: np.asarray(value) for key, value in arrays.items()})
    return {
        "n_rows": model.n_rows,
        "centred": plan.centred,
        "size_limit": plan.size_limit,
        "n_clusters": plan.router.n_clusters,
        "overlap": plan.overlap,
        "kernel": describe_kernel(plan.kernel),
        "scaling": {"name": scaling.name, "n_rows": scaling.n_rows},
        "dtype": plan.dtype,
        "local": asdict(plan.local),
    }


def write_model(
    model: Model, folder: FolderWriter, name: str, pool: Callable[[], Pool]
) -> dict[str, Any]:
    """Clusters that are in this process are written from here, and those in files by workers."""
    names = [_cluster_name(name, j) for j in range(len(model.parts))]

    def arguments(j: int) -> tuple:
        return portable(model.parts[j]), folder.data, folder.location_of(names[j])

    if any(map(is_stored, model.parts)):
        written = list(map_in_order(pool(), _write_part, len(names), arguments, "Saving"))
    else:
        written = map_on_cores(lambda j: _write_part(*arguments(j)), range(len(names)))
    folder.files.update(zip(names, written))
    return write_head(model, folder, name)


def _write_part(part: Part, folder: str, location: str) -> ArrayFile:
    paths.require_visible(folder)
    return write_arrays(location, part.open().to_arrays())


def read_head(saved: SavedModel, name: str, facts: dict[str, Any]) -> Model:
    def read(part: str) -> dict[str, Any]:
        return saved.files[f"{name}-{part}"].read()

    plan = Plan(
        Scaling(**facts["scaling"], **read("scaling")),
        facts["dtype"],
        named_kernel(**facts["kernel"]),
        facts["overlap"],
        Router.from_arrays(read("router")),
        LocalSettings(**{**facts["local"], "spread": tuple(facts["local"]["spread"])}),
        facts["centred"],
        facts["size_limit"],
    )
    arrays = read("coarse")
    coarse = CoarseModel(arrays["offset"], _basis(arrays), arrays["coef"])
    return Model(plan, coarse, (), facts["n_rows"], arrays["gram"])


def stored_parts(found: dict[str, ArrayFile], name: str, count: int) -> tuple[StoredPart, ...]:
    return tuple(StoredPart(found[_cluster_name(name, j)]) for j in range(count))


def read_model(saved: SavedModel, name: str, facts: dict[str, Any]) -> Model:
    """A small model is read whole, and no longer needs its folder. Workers read a large one."""
    stored = stored_parts(saved.files, name, facts["n_clusters"])
    small = sum(part.file.size for part in stored) <= READ_WHOLE_UP_TO
    parts: tuple[Part, ...] = tuple(map_on_cores(StoredPart.open, stored)) if small else stored
    return replace(read_head(saved, name, facts), parts=parts)


def _cluster_name(name: str, cluster: int) -> str:
    return f"{name}-cluster-{cluster:05}"


def _basis(arrays: Arrays) -> Basis | None:
    if "centers" in arrays:
        form, length = int(arrays["form"]), float(arrays["length"])
        return KernelBasis(form, arrays["centers"], length, arrays.get("trend"))
    return PolynomialBasis(int(arrays["degree"]), arrays["length"]) if "degree" in arrays else None
