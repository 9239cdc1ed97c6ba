"""A saved model's clusters: in packs under an index, or one by one in pickles and old folders."""

from collections.abc import Mapping, Sequence

import numpy as np

from raykern.files import paths
from raykern.store.arrays import ArrayFile, Arrays, ArraySource
from raykern.store.packs import Index


def cluster_name(model: str, cluster: int) -> str:
    return f"{model}-cluster-{cluster:05}"


def pack_location(folder: str, model: str, pack: int) -> str:
    return paths.join(folder, f"{model}-clusters-{pack:05}.pack")


def index_arrays(packs: Sequence[Index]) -> Arrays:
    return {
        "counts": np.array([len(pack.sizes) for pack in packs], np.int64),
        "sizes": np.concatenate([pack.sizes for pack in packs]),
        "sha256": np.concatenate([pack.sha256 for pack in packs]),
    }


def cluster_files(files: Mapping[str, ArraySource], model: str, count: int) -> list[ArraySource]:
    if not isinstance(index := files.get(f"{model}-index"), ArrayFile):
        return [files[cluster_name(model, j)] for j in range(count)]
    arrays, folder = index.read(), paths.parent(index.location)
    bounds = np.cumsum(arrays["counts"])[:-1]
    packs = map(Index, np.split(arrays["sizes"], bounds), np.split(arrays["sha256"], bounds))
    return [
        file for i, pack in enumerate(packs) for file in pack.files(pack_location(folder, model, i))
    ]
