"""A model with a coarse level alone: a kernel expansion on centres. It needs no workers."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from raykern.clustering.router import Router
from raykern.files.json_value import Json
from raykern.gp.exact import Process
from raykern.gp.mean import MeanFunction
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.kernels.scaling import Scaling
from raykern.linalg.cholesky import Factor, factorize
from raykern.linalg.cpu import CpuDevice
from raykern.linalg.least_squares import KernelBasis
from raykern.multiscale.local import LocalSettings
from raykern.multiscale.plan import Plan
from raykern.multiscale.saving import Writer, read_kernel, write_kernel
from raykern.parallel.backend import Backend
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores
from raykern.store.folder import SavedModel
from raykern.tuning.options import Options


@dataclass(frozen=True)
class CenterPosterior:
    """With φ = k(centres, x), the function's variance at x is amplitude² times
    k(x, x) − φᵀ (K + ridges)⁻¹ φ + |φᵀ root|².

    A fit of the centres' own targets is their exact process, and has no root. Least squares has no
    ridges, and the root of its coefficients' covariance (Seeger, Williams and Lawrence, 2003).
    """

    ridges: np.ndarray  # (p,)
    root: np.ndarray  # (p, q)
    amplitude: np.ndarray  # (t,)


@dataclass
class CenterModel:
    plan: Plan  # see `center_plan`
    basis: KernelBasis
    expansion: MeanFunction
    n_rows: int
    posterior: CenterPosterior | None
    backend: Backend  # whose workers predict files

    hosted = None

    def __reduce__(self) -> tuple:
        """Without the factor."""
        return CenterModel, tuple(getattr(self, field.name) for field in fields(self))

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
        latent = self._in_batches(X, self.latent_variances)[:, None]
        stds = np.sqrt(latent + self.plan.local.alpha) * self.posterior.amplitude
        return np.stack(np.broadcast_arrays(self.predict(X), stds, latent), axis=1)

    def latent_variances(self, points: np.ndarray) -> np.ndarray:
        assert self.posterior is not None
        process, factor = self._factored
        of_coef = squared_norms(self.basis.features(points) @ self.posterior.root)
        return process.latent_variances(factor, points) + of_coef

    @cached_property
    def _factored(self) -> tuple[Process, Factor]:
        assert self.posterior is not None
        kernel, centers = self.basis.kernel, self.basis.centers
        process = Process(kernel, centers, CpuDevice().put(centers), 0.0, np.ones(len(centers)))
        return process, factorize(kernel, process.placed, self.posterior.ridges, False)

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
            arrays |= {"amplitude": posterior.amplitude}
        folder.write(f"{name}-centers", arrays)
        sizes = {"n_rows": self.n_rows, "n_centers": len(centers), "alpha": self.plan.local.alpha}
        return write_kernel(self.plan, folder, name) | {"kind": "centers"} | sizes

    @staticmethod
    def read(
        saved: SavedModel, facts: Json, given: Kernel | None, backend: Backend
    ) -> "CenterModel":
        plan = center_plan(*read_kernel(saved, facts, given), facts["alpha"])
        arrays, posterior = saved.files[f"{facts['files']}-centers"].read(), None
        if "root" in arrays:
            posterior = CenterPosterior(arrays["ridges"], arrays["root"], arrays["amplitude"])
        basis = KernelBasis(plan.local.kernel, arrays["centers"], 1.0)
        expansion = MeanFunction(arrays["offset"], basis, arrays["coef"])
        return CenterModel(plan, basis, expansion, facts["n_rows"], posterior, backend)


def center_plan(
    scaling: Scaling, kernel: Kernel, check_points: np.ndarray | None, alpha: float
) -> Plan:
    """That of one cluster. Its overlap means nothing, but `overlap_` was released."""
    local = LocalSettings(kernel.in_units_of(scaling.length), alpha)
    overlap = Options().halo_share(len(scaling.shift))
    return Plan(scaling, "float64", kernel, overlap, Router(0, 1), local, True, 0, check_points)
