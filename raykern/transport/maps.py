"""Maps between clouds: couple them, then regress each on its partners."""

from dataclasses import replace

import numpy as np

from raykern.columns.weights import LEAST
from raykern.data.dataset import Dataset
from raykern.data.repeats import mean_by_slot
from raykern.data.rows import Rows
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import spaced_rows, typical_distance
from raykern.kernels.stationary import Matern
from raykern.multiscale.hosted import HostedModel, fit_hosted
from raykern.parallel.progress import report
from raykern.search.simplex import Pairs
from raykern.transport.instance import Instance, as_shares
from raykern.transport.matcher import Matcher, drawn_evenly, repeat_count
from raykern.transport.planner import pairs_of, planned
from raykern.transport.two_samples import PairedRows, tune_on_two_samples
from raykern.tuning.options import Options

HALF_SAMPLE = 1024  # each of 52 candidates factors a Gram matrix of this size, twice


def regress(
    matcher: Matcher,
    X: np.ndarray,
    Y: np.ndarray,
    kernel: Kernel,
    alpha: float = 0.0,
    weights: np.ndarray | None = None,
) -> HostedModel:
    """A linear trend plus the kernel, on the matcher's workers."""
    options = Options(
        kernel, alpha, None, coarse="polynomial", seed=matcher.seed, degree=1, keep_factors=False
    )
    return fit_hosted(Dataset.of(Rows(X, Y, None, weights)), options, matcher.backend)[0]


def rough_kernel(X: np.ndarray, units: np.ndarray | float = 1.0) -> Kernel:
    """Matérn 1/2, which interpolates any points, at the median distance of X / units."""
    return Matern(0.5, typical_distance("matern12", spaced_rows(X / units, 256)) * units)


def coupled(
    matcher: Matcher, X: np.ndarray, Y: np.ndarray, a: np.ndarray, b: np.ndarray, mass: float | None
) -> tuple[Pairs, float]:
    """A plan for clouds that each weigh as much as the larger has rows, and its mean cost.

    Swaps need a matching, so for them, and in unequal dimensions, rows are repeated.
    """
    count, is_even, share = repeat_count(a, b), not (np.ptp(a) or np.ptp(b)), mass or 1
    if share < 1 and X.shape[1] != Y.shape[1]:
        raise ValueError(
            f"mass leaves the farthest rows behind, so X and Y must lie in one space; they have "
            f"{X.shape[1]} and {Y.shape[1]} columns."
        )
    if X.shape[1] == Y.shape[1] and not (is_even and matcher.method == "swap" and share == 1):
        weights = as_shares(a) * count, as_shares(b) * count
        transport = planned(matcher, Instance(None, X, Y, *weights, mass))
        return pairs_of(transport.plan), transport.cost / (count * share)
    rows, partners = matcher.repeated_rows(a, b)
    matching = matcher.between(X[rows], Y[partners])
    return Pairs(rows, partners[matching.indices], np.ones(count)), matching.cost


def smoothed_map(
    matcher: Matcher, clouds: PairedRows, plan: Pairs, halves: list[PairedRows], alpha: float | str
) -> HostedModel:
    """The map from each row to the barycentre of its partners, with the kernel and ridge that
    `halves` choose, if any."""
    rows, slots = np.unique(plan.rows, return_inverse=True)
    X, partners = clouds[0][rows], clouds[1][plan.columns]
    barycentres, masses = mean_by_slot(partners, slots, plan.values)
    weights = None if np.allclose(masses, 1) else np.maximum(masses, LEAST)
    if halves:
        report("Tuning")
        return regress(matcher, X, barycentres, *tune_on_two_samples(*halves), weights)
    ridge = 1.0 if alpha == "auto" else float(alpha)
    return regress(matcher, X, barycentres, rough_kernel(X), ridge, weights)


def matched_halves(
    matcher: Matcher, X: np.ndarray, Y: np.ndarray, a: np.ndarray, b: np.ndarray
) -> list[PairedRows]:
    """Two matchings of disjoint rows, whose errors are independent. None if rows are too few."""
    size = min(int(min(np.count_nonzero(a), np.count_nonzero(b))) // 2, HALF_SAMPLE)
    if size < 8:
        return []
    rng, exact = np.random.default_rng([matcher.seed, 1]), replace(matcher, method="exact")

    def halves(points: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        parts = np.array_split(rng.permutation(np.flatnonzero(weights)), 2)
        return [points[part[drawn_evenly(weights[part], size, rng)]] for part in parts]

    return [(x, y[exact.between(x, y).indices]) for x, y in zip(halves(X, a), halves(Y, b))]
