"""Choose the scaling, kernel and ridge by leave-one-out error on neighbourhoods."""

from dataclasses import dataclass

import numpy as np

from raykern.kernels.blocks import gram_block, squared_norms
from raykern.kernels.defaults import spaced_rows, typical_distance
from raykern.kernels.machine import map_on_cores
from raykern.kernels.scaling import Scaling
from raykern.kernels.stationary import FAMILIES, Kernel, column_scales, named_kernel
from raykern.solvers.neighbourhoods import Neighbourhood

RIDGES = np.logspace(-10, 2, 25)
# Errors within this ratio are a tie, which goes to the earlier or better conditioned choice.
TIE = 1.005
# Length scales run over these powers of two of the typical distance in a neighbourhood.
SHORTEST, LONGEST = -12, 6
WIDEST_FOR_L1 = 100  # beyond this many columns, a kernel that cannot use BLAS is too slow


@dataclass(frozen=True)
class Choice:
    scaling: Scaling
    kernel: Kernel
    alpha: float
    error: float


def leave_one_out_errors(
    K: np.ndarray, targets: np.ndarray, counts: np.ndarray, ridges: np.ndarray
) -> np.ndarray:
    """Σᵢ |(G⁻¹y)ᵢ / (G⁻¹)ᵢᵢ|² with G = K + ridge / counts, for every ridge from one eigensolve.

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
    return np.where(solvable, (residuals**2).sum(axis=(0, 2)), np.inf)


class _Trials:
    """Scores kernels on the neighbourhoods, under one scaling."""

    def __init__(self, patches: list[Neighbourhood], scaling: Scaling, ridges: np.ndarray):
        self.scaling, self.ridges = scaling, ridges
        scaled = [scaling(patch.rows) for patch in patches]
        self.patches = [(rows - rows.mean(axis=0), patch) for rows, patch in zip(scaled, patches)]

    def score(self, kernel: Kernel) -> Choice:
        def errors(item: tuple[np.ndarray, Neighbourhood]) -> np.ndarray:
            rows, patch = item
            points = rows / column_scales(kernel, rows.shape[1])
            K = gram_block(kernel._form, points, points, squared_norms(points))
            return leave_one_out_errors(K, patch.targets, patch.counts, self.ridges)

        total = np.sum(map_on_cores(errors, self.patches), axis=0)
        ridge = self.ridges[np.flatnonzero(total <= TIE * total.min())[-1]]
        return Choice(self.scaling, kernel, float(ridge), float(total.min()))

    def best_length(self, family: str) -> Choice:
        """Double or halve the length scale for as long as the error falls."""
        unit = typical_distance(family, *(spaced_rows(rows, 32) for rows, _ in self.patches))

        def at(power: float) -> Choice:
            return self.score(named_kernel(family, unit * 2.0**power))

        best, power = at(0), 0
        for step in (1, -1):
            while SHORTEST <= power + step <= LONGEST:
                trial = at(power + step)
                too_long = step < 0 and np.isinf(best.error)
                if not (too_long or trial.error * TIE < best.error):
                    break
                best, power = trial, power + step
            if power:
                break
        return best


def tune(
    patches: list[Neighbourhood], scalings: list[Scaling], kernel: Kernel | str, alpha: float | str
) -> Choice:
    """Settle whatever is open. `kernel` is a kernel, a family's name or "auto"."""
    ridges = RIDGES if isinstance(alpha, str) else np.array([float(alpha)])
    trials = [_Trials(patches, scaling, ridges) for scaling in scalings]
    if isinstance(kernel, Kernel):
        return _best([trial.score(kernel) for trial in trials])
    # The scaling is settled with the middle kernel, and the other kernels are tried under it.
    families = [kernel] if kernel != "auto" else _families(len(scalings[0].shift))
    best = _best([trial.best_length(families[0]) for trial in trials])
    trial = next(trial for trial in trials if trial.scaling is best.scaling)
    return _best([best, *map(trial.best_length, families[1:])])


def _families(n_columns: int) -> list[str]:
    left_out = ("matern32", "l1") if n_columns > WIDEST_FOR_L1 else ("matern32",)
    return ["matern32", *(family for family in FAMILIES if family not in left_out)]


def _best(choices: list[Choice]) -> Choice:
    least = min(choice.error for choice in choices)
    return next(choice for choice in choices if choice.error <= TIE * least)
