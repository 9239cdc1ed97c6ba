"""Propose a length scale and a ridge for each scaling and family, by leave-one-out on patches."""

from dataclasses import dataclass

import numpy as np

from raykern.gp.leave_one_out import squared_errors_by_ridge
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import in_kernel_units, spaced_rows, typical_distance
from raykern.kernels.families import named_kernel
from raykern.kernels.scaling import Scaling
from raykern.linalg.cholesky import variance_of
from raykern.tuning.patches import Patch

MIDDLE = "matern32"
RIDGES = np.logspace(-10, 2, 25)
# Errors within this ratio are a tie, which goes to the earlier or better conditioned candidate.
TIE = 1.005
# Length scales run over these powers of two of the typical distance in a patch.
SHORTEST, LONGEST = -12, 6
ROWS_PER_PARAMETER = 50  # fitting p parameters lowers an error on the same n rows by about p / n
NOISY_RIDGE = 0.03  # from here, the smooth families were within a percent on real tables


@dataclass(frozen=True)
class Candidate:
    scaling: Scaling
    kernel: Kernel
    alpha: float
    error: float = np.nan  # on the patches that proposed it
    n_learnt: int = 0  # parameters of the metric that were fitted to the targets
    trend: bool = False  # whether the coarse level has a linear trend
    centers: bool = True  # whether it has its centres
    lead: Kernel | None = None  # the term of a sum that clusters follow, if not the finest
    pooled: int = 0  # the centres of a coarse level that clusters add to only beyond chance
    optimism: float = 0.0  # the logarithm by which a fit to all the rows flatters their errors

    @property
    def is_noisy(self) -> bool:
        """Whether a descent ended at a ridge that hides small differences between kernels."""
        return self.trend and self.alpha >= NOISY_RIDGE

    def needs_reserved_rows(self, n_rows: int) -> bool:
        return self.n_learnt * ROWS_PER_PARAMETER > n_rows

    def in_own_units(self) -> tuple[Scaling, Kernel]:
        """As the fit uses them, with the kernel's length scale moved into the scaling."""
        units = (self.lead or self.kernel).in_own_units(len(self.scaling.length))[1]
        return self.scaling.in_units_of(units), self.kernel.in_units_of(units)

    def points(self, X: np.ndarray) -> np.ndarray:
        return self.in_own_units()[0](X)


class _Scorer:
    """Scores kernels on the patches, under one scaling."""

    def __init__(self, patches: list[Patch], request: "Request"):
        self.scaling, alpha = request.scaling, request.alpha
        allowed = RIDGES[: np.searchsorted(RIDGES, request.most_ridge) + 1]
        self.ridges = allowed if isinstance(alpha, str) else np.array([float(alpha)])
        self.patches = [(self.scaling(patch.rows), patch) for patch in patches]

    def score(self, kernel: Kernel) -> Candidate:
        clouds = [in_kernel_units(kernel, rows) for rows, _ in self.patches]
        ridges = self.ridges
        if len(ridges) > 1:
            ridges = ridges * variance_of(kernel.diagonal(self.patches[0][0]))

        def errors(i: int) -> np.ndarray:
            (unit_kernel, (points,)), patch = clouds[i], self.patches[i][1]
            K = unit_kernel.block(points, points)
            return squared_errors_by_ridge(K, patch.targets, patch.counts, ridges, patch.weights)

        total = np.sum([errors(i) for i in range(len(clouds))], axis=0)
        ridge = ridges[np.flatnonzero(total <= TIE * total.min())[-1]]
        if not any(np.ptp(patch.targets, axis=0).any() for _, patch in self.patches):
            # Patches that saw nothing tie, and a large ridge would flatten what they missed.
            return Candidate(self.scaling, kernel, float(ridges[len(ridges) * 2 // 3]), 0.0)
        return Candidate(self.scaling, kernel, float(ridge), float(total.min()))

    def unit(self, family: str) -> float:
        return typical_distance(family, *(spaced_rows(rows, 32) for rows, _ in self.patches))

    def best_length(self, family: str, power: int = 0) -> Candidate:
        """Double or halve the length scale for as long as the error falls."""
        unit, start = self.unit(family), power

        def at(power: float) -> Candidate:
            return self.score(named_kernel(family, unit * 2.0**power))

        best = at(power)
        for step in (1, -1):
            while SHORTEST <= power + step <= LONGEST:
                trial = at(power + step)
                too_long = step < 0 and np.isinf(best.error)
                if not (too_long or trial.error * TIE < best.error):
                    break
                best, power = trial, power + step
            if power != start:
                break
        return best


@dataclass(frozen=True)
class Request:
    """A scaling, and a kernel or a family, to tune. The search starts at the length of `like`."""

    scaling: Scaling
    kernel: Kernel | str
    alpha: float | str
    like: Kernel | None = None
    most_ridge: float = np.inf


def tuned_on(patches: list[Patch], request: Request) -> Candidate:
    scorer, family = _Scorer(patches, request), request.kernel
    if isinstance(family, Kernel):
        return scorer.score(family)
    if request.like is None:
        return scorer.best_length(family)
    power = round(np.log2(request.like.terms()[0].length_scale / scorer.unit(MIDDLE)))
    # At the same length a smoother kernel is nearer to singular, so it starts shorter.
    power += (family == "matern12") - (family == "gaussian")
    return scorer.best_length(family, int(np.clip(power, SHORTEST, LONGEST)))


def best_candidate(candidates: list[Candidate]) -> Candidate:
    """The first of those that tie for the least error."""
    least = min(candidate.error for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.error <= TIE * least)
