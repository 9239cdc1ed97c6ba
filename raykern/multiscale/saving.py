"""A model to and from the files of a model folder. docs/model-format.md is the reference."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np

from raykern.clustering.router import Router
from raykern.files import paths
from raykern.files.json_value import Json
from raykern.gp.likelihoods import LIKELIHOODS
from raykern.gp.mean import MeanFunction
from raykern.gp.sparse import SparsePosterior
from raykern.kernels.base import Kernel
from raykern.kernels.families import describe_kernel, described_kernel
from raykern.kernels.scaling import Scaling
from raykern.linalg.least_squares import Basis, KernelBasis, PolynomialBasis
from raykern.multiscale.local import LocalSettings
from raykern.multiscale.model import ClusterModel, Part, StoredPart, is_stored, open_parts, portable
from raykern.multiscale.plan import Plan
from raykern.parallel.chunks import row_slices
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.parallel.threads import map_on_cores
from raykern.store.arrays import Arrays, encode_arrays
from raykern.store.clusters import cluster_files, cluster_name, index_arrays, pack_location
from raykern.store.folder import FolderWriter, SavedModel
from raykern.store.packs import PACK_BYTES, Index, contents_of, packed, runs_of
from raykern.store.pickles import PickleWriter
from raykern.tuning.candidates import Candidate
from raykern.tuning.choosing import TuningResult

READ_WHOLE_UP_TO = 512 << 20  # a driver can spare this, and it reads in a second or so
_SETTINGS = ["alpha", "allow_float32", "may_roughen", "spread", "n_probes", "seed", "keep_factors"]
_SETTINGS += ["growth", "probes_reserved", "probe_share", "pools", "caution", "reach", "rounding"]
Writer = FolderWriter | PickleWriter


def write_model(model: ClusterModel, folder: Writer, name: str, pool: Callable[[], Pool]) -> Json:
    """Clusters that are in this process are written from here, and those in files by workers."""
    if isinstance(folder, PickleWriter):
        for j, cluster in enumerate(open_parts(model.parts)):
            folder.write(cluster_name(name, j), cluster.to_arrays())
        return write_head(model, folder, name)
    packs = _packs(model)

    def arguments(i: int) -> tuple:
        parts = [portable(part) for part in model.parts[packs[i]]]
        return parts, folder.data, pack_location(folder.data, name, i)

    if any(map(is_stored, model.parts)):
        written = list(map_in_order(pool(), _write_pack, len(packs), arguments, "Saving"))
    else:
        written = map_on_cores(lambda i: _write_pack(*arguments(i)), range(len(packs)))
    folder.write(f"{name}-index", index_arrays(written))
    return write_head(model, folder, name)


def _packs(model: ClusterModel) -> list[slice]:
    """By the size of an average cluster's points, coefficients, targets and row numbers."""
    plan, count = model.plan, len(model.parts)
    width = np.dtype(plan.dtype).itemsize * len(plan.scaling.length) + 16 * model.n_targets + 17
    size = int(model.n_rows * (1 + plan.overlap) * width / count)
    return list(row_slices(count, size, PACK_BYTES))


def _write_pack(parts: list[Part], folder: str, location: str) -> Index:
    paths.require_visible(folder)
    stored = contents_of([part.file for part in parts if isinstance(part, StoredPart)])
    content, index = packed(
        [
            next(stored) if isinstance(part, StoredPart) else encode_arrays(part.open().to_arrays())
            for part in parts
        ]
    )
    paths.write_checksummed(location, content)
    return index


def read_model(saved: SavedModel, facts: Json, given: Kernel | None) -> ClusterModel:
    """A small model is read whole, and no longer needs its folder. Workers read a large one."""
    head = read_head(saved, facts, given)
    files = cluster_files(saved.files, facts["files"], facts["n_clusters"])
    if sum(file.size for file in files) > READ_WHOLE_UP_TO:
        return replace(head, parts=tuple(map(StoredPart, files)))
    read = map_on_cores(lambda run: open_parts(list(map(StoredPart, run))), runs_of(files))
    return replace(head, parts=tuple(chain.from_iterable(read)))


def write_head(model: ClusterModel, folder: Writer, name: str) -> Json:
    """Write all but the clusters, and return what the manifest says of the model."""
    plan, coarse = model.plan, model.coarse
    folder.write(f"{name}-router", plan.router.to_arrays())
    arrays = {"offset": coarse.offset, "coef": coarse.coef, "gram": model.coarse_gram}
    if coarse.posterior is not None:
        arrays |= {"root": coarse.posterior.root, "tallies": model.tallies}
    folder.write(f"{name}-coarse", arrays | ({} if coarse.basis is None else coarse.basis.arrays()))
    return write_kernel(plan, folder, name) | {
        "kind": "clusters",
        "n_rows": model.n_rows,
        "centred": plan.centred,
        "size_limit": plan.size_limit,
        "n_clusters": plan.router.n_clusters,
        "overlap": plan.overlap,
        "dtype": plan.dtype,
        "local": {key: getattr(plan.local, key) for key in _SETTINGS},
        "loss": plan.local.likelihood.name,
    }


def read_head(saved: SavedModel, facts: Json, given: Kernel | None) -> ClusterModel:
    """`given` is the kernel that the user handed back, if any."""
    name, (scaling, kernel, check_points) = facts["files"], read_kernel(saved, facts, given)
    stored = facts["local"] | {"spread": tuple(facts["local"]["spread"])}
    likelihood = LIKELIHOODS[facts["loss"]]
    local = LocalSettings(kernel.in_units_of(scaling.length), **stored, likelihood=likelihood)
    settings = {key: facts[key] for key in ("dtype", "overlap", "centred", "size_limit")}
    router = Router.from_arrays(saved.files[f"{name}-router"].read())
    arrays = saved.files[f"{name}-coarse"].read()
    plan = Plan(
        scaling, kernel=kernel, router=router, local=local, check_points=check_points, **settings
    )
    coarse = MeanFunction(arrays["offset"], _basis(arrays, local.kernel), arrays["coef"])
    model = ClusterModel(plan, coarse, (), facts["n_rows"], arrays["gram"])
    if not (local.pools and isinstance(basis := coarse.basis, KernelBasis)):
        return model
    posterior = SparsePosterior(basis, np.zeros(len(basis.centers)), arrays["root"])
    return replace(model, coarse=replace(coarse, posterior=posterior), tallies=arrays["tallies"])


def write_kernel(plan: Plan, folder: Writer, name: str) -> Json:
    """With the scaling, which holds its length scale."""
    scaling, points = plan.scaling, plan.check_points
    folder.write(f"{name}-scaling", scaling.to_arrays())
    if points is not None:
        values = plan.kernel.in_units_of(scaling.length).block(points, points)
        folder.write(f"{name}-kernel", {"points": points, "values": values})
    return {
        "files": name,
        "kernel": describe_kernel(plan.kernel),
        "scaling": {"name": scaling.name, "n_rows": scaling.n_rows},
    }


def read_kernel(
    saved: SavedModel, facts: Json, given: Kernel | None
) -> tuple[Scaling, Kernel, np.ndarray | None]:
    name = facts["files"]
    scaling = Scaling.from_arrays(saved.files[f"{name}-scaling"].read(), **facts["scaling"])
    if (code := facts["kernel"].get("code")) is None:
        return scaling, described_kernel(facts["kernel"]), None
    assert given is not None
    check = saved.files[f"{name}-kernel"].read()
    points, expected = np.array(check["points"]), check["values"]
    values = given.in_units_of(scaling.length).block(points, points)
    if not np.allclose(values, expected, rtol=1e-6, atol=1e-6 * np.abs(expected).max()):
        raise ValueError(
            f"The model was fitted with the kernel {code}; {given!r} gives other values."
        )
    return scaling, given, points


def write_companion(tuning: TuningResult, folder: Writer) -> Json:
    """Into a checkpoint, so that a resumed fit has the same members."""
    candidate, scaling = tuning.candidate, tuning.candidate.scaling
    folder.write("companion", scaling.to_arrays())
    facts = {
        "alpha": candidate.alpha,
        "trend": candidate.trend,
        "reserved": tuning.needs_reserved_rows,
    }
    return facts | {
        "kernel": describe_kernel(candidate.kernel),
        "scaling": [scaling.name, scaling.n_rows],
    }


def read_companion(saved: SavedModel) -> TuningResult | None:
    if (facts := saved.description["companion"]) is None or "code" in facts["kernel"]:
        return None
    scaling = Scaling.from_arrays(saved.files["companion"].read(), *facts["scaling"])
    candidate = Candidate(
        scaling, described_kernel(facts["kernel"]), facts["alpha"], trend=facts["trend"]
    )
    return TuningResult(candidate, needs_reserved_rows=facts["reserved"])


def _basis(arrays: Arrays, kernel: Kernel) -> Basis | None:
    if "centers" in arrays:
        further = arrays.get("trend"), arrays.get("precisions")
        return KernelBasis(kernel, arrays["centers"], float(arrays["length"]), *further)
    return PolynomialBasis(int(arrays["degree"]), arrays["length"]) if "degree" in arrays else None
