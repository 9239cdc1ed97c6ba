"""A model to and from the files of a model folder. docs/model-format.md is the reference."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from raykern.clustering.router import Router
from raykern.files import paths
from raykern.kernels.base import Kernel
from raykern.kernels.families import describe_kernel, described_kernel
from raykern.kernels.scaling import Scaling
from raykern.linalg.least_squares import Basis, KernelBasis, PolynomialBasis
from raykern.multiscale.coarse import CoarseModel
from raykern.multiscale.local import LocalSettings
from raykern.multiscale.model import Model, Part, StoredPart, is_stored, portable
from raykern.multiscale.plan import Plan
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.parallel.threads import map_on_cores
from raykern.store.arrays import ArrayFile, Arrays, ArraySource, write_arrays
from raykern.store.folder import FolderWriter, SavedModel

READ_WHOLE_UP_TO = 512 << 20  # a driver can spare this, and it reads in a second or so


def write_head(model: Model, folder: FolderWriter, name: str) -> dict[str, Any]:
    """Write all but the clusters, and return what the manifest says of the model."""
    plan, coarse, scaling = model.plan, model.coarse, model.plan.scaling
    folder.write(f"{name}-router", plan.router.to_arrays())
    maps = {key: value for key, value in vars(scaling).items() if isinstance(value, np.ndarray)}
    folder.write(f"{name}-scaling", maps)
    basis = {} if coarse.basis is None else vars(coarse.basis)
    basis = {key: value for key, value in basis.items() if key != "kernel" and value is not None}
    arrays = {"offset": coarse.offset, "coef": coarse.coef, "gram": model.coarse_gram, **basis}
    folder.write(f"{name}-coarse", {key: np.asarray(value) for key, value in arrays.items()})
    if plan.check_points is not None:
        values = plan.local.kernel.block(plan.check_points, plan.check_points)
        folder.write(f"{name}-kernel", {"points": plan.check_points, "values": values})
    return {
        "n_rows": model.n_rows,
        "centred": plan.centred,
        "size_limit": plan.size_limit,
        "n_clusters": plan.router.n_clusters,
        "overlap": plan.overlap,
        "kernel": describe_kernel(plan.kernel),
        "scaling": {"name": scaling.name, "n_rows": scaling.n_rows},
        "dtype": plan.dtype,
        "local": {key: value for key, value in vars(plan.local).items() if key != "kernel"},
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


def read_head(saved: SavedModel, name: str, facts: dict[str, Any], given: Any = None) -> Model:
    def read(part: str) -> dict[str, Any]:
        return saved.files[f"{name}-{part}"].read()

    scaling, check_points = Scaling(**facts["scaling"], **read("scaling")), None
    if "code" in facts["kernel"]:
        kernel, check_points = _handed_back(given, facts["kernel"]["code"], scaling, read("kernel"))
    else:
        kernel = described_kernel(facts["kernel"])
    unit_kernel = kernel.in_units_of(scaling.length)
    plan = Plan(
        scaling,
        facts["dtype"],
        kernel,
        facts["overlap"],
        Router.from_arrays(read("router")),
        LocalSettings(unit_kernel, **{**facts["local"], "spread": tuple(facts["local"]["spread"])}),
        facts["centred"],
        facts["size_limit"],
        check_points,
    )
    arrays = read("coarse")
    coarse = CoarseModel(arrays["offset"], _basis(arrays, unit_kernel), arrays["coef"])
    return Model(plan, coarse, (), facts["n_rows"], arrays["gram"])


def _handed_back(
    given: Any, code: str, scaling: Scaling, check: Arrays
) -> tuple[Kernel, np.ndarray]:
    if not isinstance(given, Kernel):
        raise ValueError(
            f"The model was fitted with the kernel {code}, and a folder holds no code. "
            "Open it in Python, with raykern.load(path, kernel=that kernel)."
        )
    points, expected = np.array(check["points"]), check["values"]
    found = given.in_units_of(scaling.length).block(points, points)
    if not np.allclose(found, expected, rtol=1e-7, atol=1e-9 * np.abs(expected).max()):
        raise ValueError(
            f"The model was fitted with the kernel {code}; {given!r} gives other values."
        )
    return given, points


def stored_parts(found: Mapping[str, ArraySource], name: str, count: int) -> tuple[StoredPart, ...]:
    return tuple(StoredPart(found[_cluster_name(name, j)]) for j in range(count))


def read_model(saved: SavedModel, name: str, facts: dict[str, Any], given: Any = None) -> Model:
    """A small model is read whole, and no longer needs its folder. Workers read a large one."""
    stored = stored_parts(saved.files, name, facts["n_clusters"])
    small = sum(part.file.size for part in stored) <= READ_WHOLE_UP_TO
    parts: tuple[Part, ...] = tuple(map_on_cores(StoredPart.open, stored)) if small else stored
    return replace(read_head(saved, name, facts, given), parts=parts)


def _cluster_name(name: str, cluster: int) -> str:
    return f"{name}-cluster-{cluster:05}"


def _basis(arrays: Arrays, kernel: Kernel) -> Basis | None:
    if "centers" in arrays:
        return KernelBasis(kernel, arrays["centers"], float(arrays["length"]), arrays.get("trend"))
    return PolynomialBasis(int(arrays["degree"]), arrays["length"]) if "degree" in arrays else None
