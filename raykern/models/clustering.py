"""A fitted balanced clustering. It has no workers and no folder, but is pickled as one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.clustering.router import Router
from raykern.data.inputs import Inputs
from raykern.kernels.families import describe_kernel, described_kernel
from raykern.kernels.scaling import Scaling
from raykern.parallel.chunks import row_slices
from raykern.store.pickles import PickleWriter, open_pickled


@dataclass(frozen=True)
class FittedClustering:
    inputs: Inputs
    scaling: Scaling
    router: Router

    def labels(self, X: Any) -> np.ndarray:
        rows = self.inputs.rows(X)
        batches = row_slices(len(rows), 8 * max(rows.shape[1], 32), 32 << 20)
        return np.concatenate([self.router.labels(self.scaling(rows[part])) for part in batches])

    def to_pickle(self) -> dict[str, Any]:
        writer, kernel = PickleWriter(), getattr(self.router.root, "kernel", None)
        writer.write("model-router", self.router.to_arrays())
        writer.write("model-scaling", self.scaling.to_arrays())
        facts = {"kernel": kernel and describe_kernel(kernel)}
        state = writer.commit(self.inputs.to_json() | {"facts": facts, "models": {}})
        return state | ({"kernel": kernel} if "code" in (facts["kernel"] or ()) else {})

    @staticmethod
    def from_pickle(state: dict[str, Any], name: str) -> "FittedClustering":
        saved = open_pickled(state)
        kernel = state.get("kernel") or described_kernel(saved.description["facts"]["kernel"])
        scaling = Scaling.from_arrays(saved.files["model-scaling"].read(), None, 0)
        router = Router.from_arrays(saved.files["model-router"].read(), kernel)
        return FittedClustering(Inputs.from_json(name, saved.description), scaling, router)
