"""Choose the scaling, kernel and ridge by leave-one-out error on patches."""

from dataclasses import dataclass

import numpy as np

from raykern.kernels.base import Kernel
from raykern.kernels.defaults import in_kernel_units, spaced_rows, typical_distance
from raykern.kernels.families import FAMILIES, named_kernel
from raykern.kernels.scaling import Scaling
from raykern.linalg.cholesky import variance_of
from raykern.parallel.threads import map_on_cores
from raykern.tuning.patches import Patch

MIDDLE = "matern32"
RIDGES = np.logspace(-10, 2, 25)
# Errors within this ratio are a tie, which goes to the earlier or better conditioned candidate.
TIE = 1.005
# Length scales run over these powers of two of the typical distance in a patch.
SHORTEST, LONGEST = -12, 6
WIDEST_FOR_L1 = 100  # beyond this many columns, a kernel that cannot use BLAS is too slow


@dataclass(frozen=True)
class Candidate:
    scaling: Scaling
    kernel: Kernel
    alpha: float
    error: float


def leave_one_out_errors(
    K: np.ndarray, targets: np.ndarray, counts: np.ndarray, ridges: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Σᵢ wᵢ |(G⁻¹y)ᵢ / (G⁻¹)ᵢᵢ|² with G = K + ridge / counts, for each ridge, by one eigensolve.

    It is infinite where G is too near singular to be solved at a cluster's size.
    """
    root = np.sqrt(counts)
    values, vectors = np.linalg.eigh(K * root[:, None] * root)
    shifted = values[:, None] + ridges  # (m, ridges)
    solvable = shifted[0] > 2e-13 * values[-1]
    inverse = 1 / np.where(solvable, shifted, 1.0)
    rotated = vectors.T @ (targets * root[:, None])
    coef = np.tensordot(vectors, inverse[:, :, None] * rotated[:, None, :], 1)
    residuals = coef / (root[:, None] * (vectors**2 @ inverse))[:, :, None]
    return np.where(solvable, (residuals**2 * weights[:, None, None]).sum(axis=(0, 2)), np.inf)


class _Scorer:
    """Scores kernels on the patches, under one scaling."""

    def __init__(self, patches: list[Patch], scaling: Scaling, alpha: float | str):
        self.scaling = scaling
        self.ridges = RIDGES if isinstance(alpha, str) else np.array([float(alpha)])
        self.patches = [(scaling(patch.rows), patch) for patch in patches]

    def score(self, kernel: Kernel) -> Candidate:
        clouds = [in_kernel_units(kernel, rows) for rows, _ in self.patches]
        ridges = self.ridges
        if len(ridges) > 1:
            ridges = ridges * variance_of(kernel.diagonal(self.patches[0][0]))

        def errors(i: int) -> np.ndarray:
            (unit_kernel, (points,)), patch = clouds[i], self.patches[i][1]
            K = unit_kernel.block(points, points)
            return leave_one_out_errors(K, patch.targets, patch.counts, ridges, patch.weights)

        total = np.sum(map_on_cores(errors, range(len(clouds))), axis=0)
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


def tune_scaling(
    patches: list[Patch], scalings: list[Scaling], kernel: Kernel | str, alpha: float | str
) -> Candidate:
    """The best scaling, length and ridge. For the kernel "auto" they are the middle family's."""
    scorers = [_Scorer(patches, scaling, alpha) for scaling in scalings]
    if isinstance(kernel, Kernel):
        return best_candidate([scorer.score(kernel) for scorer in scorers])
    return best_candidate([s.best_length(MIDDLE if kernel == "auto" else kernel) for s in scorers])


def tune_family(
    patches: list[Patch], first: Candidate, kernel: Kernel | str, alpha: float | str
) -> Candidate:
    """For the kernel "auto", try the other families against what `tune_scaling` found."""
    if kernel != "auto":
        return first
    left_out = (MIDDLE, "l1") if len(first.scaling.shift) > WIDEST_FOR_L1 else (MIDDLE,)
    scorer = _Scorer(patches, first.scaling, alpha)
    power = round(np.log2(first.kernel.terms()[0].length_scale / scorer.unit(MIDDLE)))
    # At the same length a smoother kernel is nearer to singular, so it starts shorter.
    starts = {f: power - (f == "gaussian") for f in FAMILIES if f not in left_out}
    return best_candidate([first, *map(scorer.best_length, starts, starts.values())])


def best_candidate(candidates: list[Candidate]) -> Candidate:
    """The first of those that tie for the least error."""
    least = min(candidate.error for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.error <= TIE * least)
