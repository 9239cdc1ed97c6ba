"""One cluster's model: the exact fit of what the coarse level leaves at its rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raykern.calibration.growth import Growth
from raykern.data.repeats import mean_by_slot
from raykern.gp.exact import ROUGHEST, Observations, Process
from raykern.gp.laplace import newton
from raykern.gp.likelihoods import GAUSSIAN, Likelihood
from raykern.gp.mean import MeanFunction
from raykern.kernels.base import Kernel
from raykern.kernels.strips import WIDEST
from raykern.linalg.cholesky import Factor
from raykern.linalg.device import Points
from raykern.linalg.expansions import Expansion, Unfused, fused, values_of
from raykern.linalg.least_squares import Basis, row_weights


@dataclass(frozen=True)
class LocalSettings:
    kernel: Kernel  # on the points, which are in its own units
    alpha: float
    allow_float32: bool = False
    may_roughen: bool = False  # a cluster that cannot interpolate may change to Matérn 1/2
    spread: tuple[float, ...] = ()  # of each target
    n_probes: int = 0
    seed: int = 0
    keep_factors: bool = True
    growth: Growth = ()  # of the deviations away from the rows
    probes_reserved: bool = False  # whether only rows that the metric never saw are probes
    probe_share: float = 1.0  # of the `n_probes` that are used, where clusters are very many
    likelihood: Likelihood = GAUSSIAN
    reach: float = 0.0  # beyond a column's range, as a share of it, up to which `growth` was tried
    caution: float = 1.0  # on errors and deviations, where tuning has fitted the probes too
    pools: bool = False  # whether a cluster's fit counts only as far as it is beyond chance
    rounding: float = 0.0  # the share of a cluster's noise by which float32 may move a prediction


def probes_due(own_slots: np.ndarray, settings: LocalSettings) -> int:
    """Clusters are even in distinct rows, so one with more repeats stands for more of the data."""
    n_distinct = int(np.count_nonzero(np.bincount(own_slots)))
    return settings.n_probes * len(own_slots) // max(n_distinct, 1)


@dataclass(frozen=True)
class Members:
    """The training rows that a cluster holds: `own` ones, and those of its halo."""

    ids: np.ndarray
    own: np.ndarray
    points: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class LocalModel:
    """x ↦ K(x − origin, points) coef. Member i, row ids[i] of the data, is points[slots[i]]."""

    rough: bool  # whether Matérn 1/2 took the place of the model's kernel
    origin: np.ndarray  # (d,)
    points: np.ndarray  # (m, d), distinct, less the origin
    coef: np.ndarray  # (m, t)
    targets: np.ndarray  # (m, t), the mean over each point's members
    ids: np.ndarray
    own: np.ndarray
    slots: np.ndarray
    amplitude: np.ndarray  # (t,), the residuals' prior standard deviation, by maximum likelihood
    weights: np.ndarray | None = None  # of the members, unless all are one
    curvature: np.ndarray | None = None  # (m,), of a likelihood that reweights, near its mode

    @property
    def member_weights(self) -> np.ndarray:
        return np.ones(len(self.ids)) if self.weights is None else self.weights

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.slots, self.weights)

    @property
    def working_weights(self) -> np.ndarray | None:
        if self.curvature is None:
            return self.weights
        return self.member_weights * self.curvature[self.slots]

    def open(self) -> "LocalModel":
        return self

    def without_points(self) -> "LocalModel":
        """What travels back from a worker to a caller that has the rows already."""
        return replace(self, points=np.empty((0, len(self.origin)), self.points.dtype))

    def with_points_from(self, all_points: np.ndarray) -> "LocalModel":
        rows = np.empty(len(self.coef), np.int64)
        rows[self.slots] = self.ids
        points = all_points[rows]
        points -= self.origin
        return replace(self, points=points)

    def with_points_at(self, member_points: np.ndarray) -> "LocalModel":
        by_position = replace(self, ids=np.arange(len(self.ids)))
        return replace(self, points=by_position.with_points_from(member_points).points)

    def project(self, basis: Basis, targets: np.ndarray) -> np.ndarray:
        """ΦᵀW targets over the cluster's own rows, (p, t), given those of all its members."""
        features = basis.features(self.points[self.slots[self.own]] + self.origin)
        weights = row_weights(basis, features, self.member_weights[self.own])
        return (features.T * weights) @ targets[self.own]

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"rough": np.asarray(self.rough), "origin": self.origin, "points": self.points}
        arrays |= {"coef": self.coef, "targets": self.targets, "ids": self.ids, "own": self.own}
        arrays |= {"slots": self.slots, "amplitude": self.amplitude}
        optional = {"weights": self.weights, "curvature": self.curvature}
        return arrays | {name: array for name, array in optional.items() if array is not None}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "LocalModel":
        names = "origin", "points", "coef", "targets", "ids", "own", "slots", "amplitude"
        fields = {name: arrays[name] for name in names}
        fields |= {name: arrays[name] for name in ("weights", "curvature") if name in arrays}
        return LocalModel(bool(arrays["rough"]), **fields)


@dataclass(frozen=True)
class HeldCluster:
    """A local model, and its points on a worker's device."""

    model: LocalModel
    settings: LocalSettings
    placed: Points

    @property
    def kernel(self) -> Kernel:
        return ROUGHEST if self.model.rough else self.settings.kernel

    @cached_property
    def expansion(self) -> Expansion:
        kernel, placed, model = self.kernel, self.placed, self.model
        tolerance = self.settings.rounding * self.settings.alpha**0.5 * model.amplitude
        compiled = fused(kernel, model.points, model.coef, model.origin, tolerance=tolerance)
        return compiled or Unfused(lambda at: placed.product(kernel, at - model.origin, model.coef))

    @property
    def nbytes(self) -> int:
        """With the copies that a fused expansion makes."""
        model = self.model
        copies = len(self.kernel.terms()) * (model.points.nbytes + model.coef.nbytes)
        is_narrow = model.points.shape[1] <= WIDEST
        return sum(array.nbytes for array in model.to_arrays().values()) + copies * is_narrow

    def predict(self, points: np.ndarray) -> np.ndarray:
        return values_of(self.expansion, points, self.model.coef.shape[1])

    @property
    def process(self) -> Process:
        model, counts = self.model, np.bincount(self.model.slots, self.model.working_weights)
        return Process(self.kernel, model.points, self.placed, self.settings.alpha, counts)

    def factorize(self, process: Process | None = None) -> Factor:
        """Of its own process, or of that with another kernel."""
        model, settings = self.model, self.settings
        n_probes = probes_due(model.slots[model.own], settings)
        n_held = len(model.points) if settings.likelihood.is_robust else n_probes
        return (process or self.process).factorize(n_held, float(settings.allow_float32))

    def observing(self, targets: np.ndarray, coarse: MeanFunction) -> Observations:
        """Its members, with these targets."""
        model = self.model
        prior_mean = coarse.predict(model.points + model.origin)
        return Observations(
            targets, model.slots, model.working_weights, prior_mean, model.curvature
        )

    def at_mode(self, targets: np.ndarray, coarse: MeanFunction) -> tuple["HeldCluster", Factor]:
        """With the working weights of its members' targets (n, 1), and the factor for those."""
        model, likelihood = self.model, self.settings.likelihood
        likelihood.require_possible(targets, are_all=False)

        def smoothed(residuals: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, tuple]:
            held = replace(self, model=replace(model, curvature=curvature))
            coef = (factor := held.factorize()).solve(residuals[:, None])[:, 0]
            return residuals - held.process.ridges * coef, (held, factor)

        means = mean_by_slot(targets, model.slots, model.weights)[0][:, 0]
        prior_mean = coarse.predict(model.points + model.origin)[:, 0]
        return newton(likelihood, means, prior_mean, smoothed)[1]
