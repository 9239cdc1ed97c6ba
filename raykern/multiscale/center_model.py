"""A model with a coarse level alone: a kernel expansion on centres. It needs no workers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from raykern.clustering.router import Router
from raykern.files.json_value import Json
from raykern.gp.mean import MeanFunction
from raykern.gp.sparse import SparsePosterior
from raykern.kernels.base import Kernel
from raykern.kernels.scaling import Scaling, Turn
from raykern.linalg.least_squares import KernelBasis
from raykern.multiscale.local import LocalSettings
from raykern.multiscale.plan import Plan
from raykern.multiscale.saving import Writer, read_kernel, write_kernel
from raykern.parallel.backend import Backend
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores
from raykern.store.folder import SavedModel
from raykern.tuning.options import Options


@dataclass
class CenterModel:
    plan: Plan  # see `center_plan`
    basis: KernelBasis
    expansion: MeanFunction
    n_rows: int
    backend: Backend  # whose workers predict files
    posterior: SparsePosterior | None = None
    amplitude: np.ndarray = field(default_factory=lambda: np.empty(0))  # (t,), with a posterior

    hosted = None

    @property
    def n_targets(self) -> int:
        return len(self.expansion.offset)

    @property
    def has_std(self) -> bool:
        return self.posterior is not None

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self._in_batches(X, self.expansion.predict)

    def predict_with_std(self, X: np.ndarray) -> np.ndarray:
        """As `Ensemble.predict_with_std`."""
        assert self.posterior is not None
        latent = self._in_batches(X, self.posterior.variances)[:, None]
        stds, of_function = (
            v**0.5 * self.amplitude for v in (latent + self.plan.local.alpha, latent)
        )
        return np.stack(np.broadcast_arrays(self.predict(X), stds, latent, of_function), axis=1)

    def gradient_std(self, X: np.ndarray, turn: Turn | None) -> np.ndarray:
        assert self.posterior is not None
        parts = []
        for rows in row_slices(len(X), 1, 1024):
            points, columns = self.plan.points(X[rows]), self.plan.scaling.tangents(X[rows], turn)
            parts.append([self.posterior.slope_variances(points, each) for each in columns])
        return np.hstack(parts).T[:, None] ** 0.5 * self.amplitude[:, None]

    def gradient(self, X: np.ndarray) -> np.ndarray:
        return self.plan.scaling.pull_back(X, self.expansion.gradient(self.plan.points(X)))

    def warm_up(self) -> None:
        """Load the compiled code now, so that no request waits for it."""
        self.predict(self.plan.scaling.shift[None])

    def close(self) -> None:
        self.backend = Backend("local")

    def _in_batches(self, X: np.ndarray, at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        batches = row_slices(len(X), 1, 1024)
        return np.concatenate(map_on_cores(lambda rows: at(self.plan.points(X[rows])), batches))

    def save(self, folder: Writer, name: str) -> Json:
        expansion, centers, posterior = self.expansion, self.basis.centers, self.posterior
        arrays = {"offset": expansion.offset, "coef": expansion.coef, "centers": centers}
        if posterior is not None:
            arrays |= {"ridges": posterior.ridges, "root": posterior.root}
            arrays |= {"amplitude": self.amplitude}
        folder.write(f"{name}-centers", arrays)
        sizes = {"n_rows": self.n_rows, "n_centers": len(centers), "alpha": self.plan.local.alpha}
        return write_kernel(self.plan, folder, name) | {"kind": "centers"} | sizes

    @staticmethod
    def read(
        saved: SavedModel, facts: Json, given: Kernel | None, backend: Backend
    ) -> "CenterModel":
        plan = center_plan(*read_kernel(saved, facts, given), facts["alpha"])
        arrays = saved.files[f"{facts['files']}-centers"].read()
        basis = KernelBasis(plan.local.kernel, arrays["centers"], 1.0)
        expansion = MeanFunction(arrays["offset"], basis, arrays["coef"])
        model = CenterModel(plan, basis, expansion, facts["n_rows"], backend)
        if "root" not in arrays:
            return model
        posterior = SparsePosterior(basis, arrays["ridges"], arrays["root"])
        return replace(model, posterior=posterior, amplitude=arrays["amplitude"])


def center_plan(
    scaling: Scaling, kernel: Kernel, check_points: np.ndarray | None, alpha: float
) -> Plan:
    """That of one cluster. Its overlap means nothing, but `overlap_` was released."""
    local = LocalSettings(kernel.in_units_of(scaling.length), alpha)
    overlap = Options().halo_share(len(scaling.shift))
    return Plan(scaling, "float64", kernel, overlap, Router(0, 1), local, True, 0, check_points)
