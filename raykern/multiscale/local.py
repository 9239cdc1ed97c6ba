"""One cluster's model: coef = (K + alpha / counts)⁻¹ residuals, on its distinct rows."""

from dataclasses import dataclass, fields, replace

import numpy as np

from raykern.kernels.blocks import MATERN12
from raykern.kernels.device import Device, Points
from raykern.kernels.machine import require_memory
from raykern.multiscale.coarse import CoarseModel
from raykern.solvers.cholesky import Factor, factorize, float32_is_safe
from raykern.solvers.repeats import distinct_rows, mean_by_slot

# With alpha=0, how far a prediction at a training row may miss, as a share of the target's spread.
INTERPOLATION_TOLERANCE = 1e-8


@dataclass(frozen=True)
class LocalSettings:
    form: int
    alpha: float
    allow_float32: bool
    may_roughen: bool  # a cluster that cannot interpolate may change to Matérn 1/2
    spread: tuple[float, ...]  # of each target
    n_probes: int
    seed: int
    keep_factors: bool


@dataclass(frozen=True)
class Members:
    """The training rows that a cluster holds: `own` ones, and those of its halo."""

    ids: np.ndarray
    own: np.ndarray
    points: np.ndarray
    targets: np.ndarray


@dataclass(frozen=True)
class LocalModel:
    """x ↦ K(x − origin, points) coef. Member i, row ids[i] of the data, is points[slots[i]]."""

    form: int
    origin: np.ndarray  # (d,)
    points: np.ndarray  # (m, d), distinct, less the origin
    coef: np.ndarray  # (m, t)
    targets: np.ndarray  # (m, t), the mean over each point's members
    ids: np.ndarray
    own: np.ndarray
    slots: np.ndarray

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

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "LocalModel":
        rest = {field.name: arrays[field.name] for field in fields(LocalModel)[1:]}
        return LocalModel(int(arrays["form"]), **rest)


@dataclass(frozen=True)
class HeldCluster:
    """A local model, and its points on a worker's device."""

    model: LocalModel
    placed: Points

    def predict(self, points: np.ndarray) -> np.ndarray:
        return self.placed.product(self.model.form, points - self.model.origin, self.model.coef)

    def factor(self, settings: LocalSettings) -> Factor:
        model = self.model
        return _factor(model.form, model.points, self.placed, np.bincount(model.slots), settings)


@dataclass(frozen=True)
class Report:
    """What a cluster's fit found. The probes are a few rows, each predicted without itself."""

    jitter: float
    probe_targets: np.ndarray
    probe_errors: np.ndarray


def require_room(size: float) -> None:
    require_memory(
        12 * size**2,
        f"A cluster of {size:,.0f} rows, halo included,",
        "Raise n_clusters, or leave it at 'auto'.",
    )


def fit_local(
    members: Members, cluster: int, settings: LocalSettings, coarse: CoarseModel, device: Device
) -> tuple[HeldCluster, Factor, Report]:
    origin = members.points.mean(axis=0).astype(members.points.dtype)
    rng = np.random.default_rng([settings.seed, cluster])
    probes = rng.permutation(np.flatnonzero(members.own))[: settings.n_probes]
    first, slots, n_last = _distinct_with_probes_last(members.points - origin, probes)
    require_room(len(first))
    points = members.points[first]
    targets, counts = mean_by_slot(members.targets, slots)
    residuals = targets - coarse.predict(points)
    points -= origin

    placed = device.put(points)
    for form in (settings.form, MATERN12):
        factor = _factor(form, points, placed, counts, settings, n_last)
        coef = factor.solve(residuals)
        if not settings.may_roughen or form == MATERN12 or _interpolates(coef, factor, settings):
            break
    model = LocalModel(
        form, origin, points, coef, targets, members.ids.copy(), members.own.copy(), slots
    )
    at = slots[probes]
    precisions = factor.triangle.last_precisions[at - (len(points) - n_last)]
    errors = _leave_one_out(
        members.targets[probes] - targets[at], coef[at], precisions, counts[at], settings.alpha
    )
    report = Report(factor.jitter, members.targets[probes], errors)
    return HeldCluster(model, placed), factor, report


def _factor(
    form: int,
    points: np.ndarray,
    placed: Points,
    counts: np.ndarray,
    settings: LocalSettings,
    n_last: int = 0,
) -> Factor:
    ridge = settings.alpha / counts
    single = settings.allow_float32 and float32_is_safe(points, ridge.min())
    return factorize(form, placed, ridge, single, n_last)


def _distinct_with_probes_last(
    points: np.ndarray, probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """As `distinct_rows`, and how many at the end are probes, whose errors are cheap there."""
    first, slots = distinct_rows(points)
    probed = np.zeros(len(first), bool)
    probed[slots[probes]] = True
    order = np.argsort(probed, kind="stable")
    return first[order], np.argsort(order)[slots], int(probed.sum())


def _interpolates(coef: np.ndarray, factor: Factor, settings: LocalSettings) -> bool:
    """Whether jitter, and rounding in K coef, stay within the tolerance."""
    size = np.abs(coef)
    miss = factor.jitter * size.max(axis=0) + np.finfo(float).eps * size.sum(axis=0)
    return bool(np.all(miss <= INTERPOLATION_TOLERANCE * np.array(settings.spread)))


def _leave_one_out(
    from_mean: np.ndarray,
    coef: np.ndarray,
    precisions: np.ndarray,
    counts: np.ndarray,
    alpha: float,
) -> np.ndarray:
    """y − ŷ without the row itself: coefᵢ / (G⁻¹)ᵢᵢ for a single row, and in general the
    residual over one minus the leverage, which leaves a repeated row's twins in."""
    ridge = alpha / counts
    leverage = (1 - ridge * precisions) / counts
    single = (counts == 1)[:, None]
    residual = np.where(single, coef, from_mean + ridge[:, None] * coef)
    return residual / np.where(single, precisions[:, None], 1 - leverage[:, None])
