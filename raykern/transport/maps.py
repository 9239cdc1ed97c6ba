"""Maps between clouds: match them, then regress one on the other."""

from dataclasses import replace

import numpy as np

from raykern.kernels.base import Kernel
from raykern.kernels.defaults import spaced_rows, typical_distance
from raykern.kernels.stationary import Matern
from raykern.multiscale.hosted import HostedModel, fit_hosted
from raykern.multiscale.rows import ArrayRows
from raykern.parallel.progress import report
from raykern.transport.matcher import Matcher
from raykern.tuning.holdout import Sample, tune_by_holdout
from raykern.tuning.options import Options

HALF_SAMPLE = 1024  # each of 52 candidates factors a Gram matrix of this size, twice


def regress(
    matcher: Matcher, X: np.ndarray, Y: np.ndarray, kernel: Kernel, alpha: float = 0.0
) -> HostedModel:
    """A linear trend plus the kernel, on the matcher's workers."""
    options = Options(
        kernel, alpha, None, coarse="polynomial", seed=matcher.seed, degree=1, keep_factors=False
    )
    return fit_hosted(ArrayRows(X, Y), options, matcher.backend)[0]


def rough_kernel(X: np.ndarray, units: np.ndarray | float = 1.0) -> Kernel:
    """Matérn 1/2, which interpolates any points, at the median distance of X / units."""
    return Matern(0.5, typical_distance("matern12", spaced_rows(X / units, 256)) * units)


def smoothed_map(
    matcher: Matcher, pairs: Sample, halves: list[Sample], alpha: float | str
) -> HostedModel:
    """The map through matched pairs, with the kernel and ridge that `halves` choose, if any."""
    if halves:
        report("Tuning")
        return regress(matcher, *pairs, *tune_by_holdout(*halves))
    return regress(
        matcher, *pairs, rough_kernel(pairs[0]), 1.0 if alpha == "auto" else float(alpha)
    )


def matched_halves(
    X: np.ndarray, Y: np.ndarray, matcher: Matcher, rng: np.random.Generator
) -> list[Sample]:
    """Two matchings of disjoint rows, whose errors are independent. None if rows are too few."""
    size = min(len(X) // 2, len(Y) // 2, HALF_SAMPLE)
    if size < 8:
        return []
    sources, targets = (A[rng.choice(len(A), (2, size), replace=False)] for A in (X, Y))
    exact = replace(matcher, method="exact")
    return [(x, y[exact.between(x, y).indices]) for x, y in zip(sources, targets)]
