"""The noise that replicates show, which the rest of tuning cannot see.

Tuning predicts each distinct row's mean target from the other rows. That tells nothing of the
scatter about the mean, and takes what is peculiar to a row, such as a level's effect, for noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from raykern.gp.marginal_likelihood import evidence_of_means, evidence_of_scatter
from raykern.kernels.base import Kernel
from raykern.kernels.stationary import Matern
from raykern.linalg.cholesky import variance_of
from raykern.linalg.least_squares import trend_of
from raykern.tuning.candidates import Candidate
from raykern.tuning.options import Options
from raykern.tuning.patches import PATCH_ROWS, draw_patches
from raykern.tuning.sample import Sample

PATCHES = 3
REACHES = (1 / 8, 1 / 2, 2)  # of a further term, in distances between neighbours
PRICE = 4.0  # of a parameter, in the deviance: chance gains as much once in twenty times
LOG_RANGE = (np.log(1e-10), np.log(1e3))  # of the ridge, and of that term's variance


def with_measured_noise(
    tuned: Candidate, sample: Sample, options: Options, rng: np.random.Generator
) -> Candidate:
    """The likeliest of the tuned candidate, the same with another ridge, and that with a short term
    for the rows' own effects.

    Many rows with few replicates show their noise to tuning anyway. And the likelihood has one
    amplitude, so it cannot speak for rows that fill several clusters, each with its own.
    """
    are_most = sample.replicates >= len(sample)
    most_rows = options.budget.one_cluster_rows if are_most else PATCHES * PATCH_ROWS
    if options.alpha != "auto" or not sample.replicates or len(sample) > most_rows:
        return tuned
    patches = _ReplicatedPatches.of(tuned, sample, options, rng)
    grams = patches.grams(tuned.kernel)
    unit = variance_of(grams[0].diagonal())
    ridges = unit * np.exp(np.linspace(*LOG_RANGE, 53))
    deviances = [patches.deviance(grams, ridge) for ridge in ridges]
    alpha = float(ridges[np.argmin(deviances)])
    scored = [
        (patches.deviance(grams, tuned.alpha), tuned),
        (min(deviances) + PRICE, replace(tuned, alpha=alpha)),
    ]
    for reach in REACHES if options.kernel == "auto" and patches.spacing else ():
        term = Matern(2.5, reach * patches.spacing)
        scored.append(_with_term(tuned, term, patches, grams))
    return min(scored, key=lambda pair: pair[0])[1]


def _with_term(
    tuned: Candidate, term: Kernel, patches: "_ReplicatedPatches", grams: list[np.ndarray]
) -> tuple[float, Candidate]:
    """The search starts with half of what tuning took for a mean's noise in the term."""
    added = patches.grams(term)

    def deviance(logarithms: np.ndarray) -> float:
        alpha, variance = np.exp(logarithms)
        return patches.deviance([K + variance * A for K, A in zip(grams, added)], alpha)

    start = np.log(tuned.alpha / 2 * np.array([1, np.mean(1 / patches.counts[0])]))
    best = minimize(
        deviance,
        start.clip(*LOG_RANGE),
        method="L-BFGS-B",
        bounds=[LOG_RANGE] * 2,
        options={"eps": 1e-4, "ftol": 1e-5},
    )
    alpha, variance = np.exp(best.x).tolist()
    kernel, lead = tuned.kernel + variance * term, tuned.lead or tuned.kernel
    return best.fun + 3 * PRICE, replace(tuned, kernel=kernel, alpha=alpha, lead=lead)


@dataclass(frozen=True)
class _ReplicatedPatches:
    """Of some patches' mean targets, and of as large a share of the scatter about all the means."""

    points: list[np.ndarray]
    targets: list[np.ndarray]
    counts: list[np.ndarray]
    scatter: np.ndarray  # (t,), a sum of squares
    freedom: float  # its degrees of freedom
    spacing: float  # the median distance to the nearest other point

    @staticmethod
    def of(
        tuned: Candidate, sample: Sample, options: Options, rng: np.random.Generator
    ) -> "_ReplicatedPatches":
        points, targets, n = tuned.scaling(sample.rows), sample.targets, len(sample)
        if tuned.trend and options.has_trend:
            targets = targets - points @ trend_of(points, targets, sample.counts)[0]
        anchors = rng.choice(n, min(-(-n // PATCH_ROWS), PATCHES), replace=False)
        patches = draw_patches(points - points.mean(axis=0), anchors, PATCH_ROWS, 0, rng)
        share, apart = sum(map(len, patches)) / n, cdist(points[patches[0]], points[patches[0]])
        spacing = np.median(apart.min(axis=1, where=apart > 0, initial=apart.max()))
        return _ReplicatedPatches(
            [points[at] for at in patches],
            [targets[at] - targets[at].mean(axis=0) for at in patches],
            [sample.counts[at] for at in patches],
            share * sample.scatter,
            share * sample.replicates,
            float(spacing),
        )

    def grams(self, kernel: Kernel) -> list[np.ndarray]:
        return [kernel(points) for points in self.points]

    def deviance(self, grams: list[np.ndarray], alpha: float) -> float:
        evidence = evidence_of_scatter(self.scatter, self.freedom, alpha)
        for K, means, counts in zip(grams, self.targets, self.counts):
            evidence += evidence_of_means(K, alpha / counts, means)
        return evidence.deviance
