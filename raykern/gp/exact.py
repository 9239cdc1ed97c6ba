"""The exact fit of one set of rows: coef = G⁻¹ (y − mean), with G = K + alpha / counts.

Repeats of a row are one point, with their mean target. Its count is their total weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from raykern.columns.moments import column_sizes
from raykern.data.repeats import mean_by_slot
from raykern.gp.huber import Precision
from raykern.gp.leave_one_out import least_squares_errors, loo_errors
from raykern.gp.likelihoods import GAUSSIAN, Likelihood, Smoother, Working
from raykern.gp.marginal_likelihood import Evidence, evidence_of_scatter
from raykern.kernels.base import Kernel
from raykern.kernels.families import FAMILIES
from raykern.linalg.cholesky import Factor, factorize, float32_is_safe, variance_of
from raykern.linalg.device import Points
from raykern.parallel.chunks import row_slices

ROUGHEST = FAMILIES["matern12"]  # which can interpolate any points
STEP = 3e-3  # in length scales: its square, a difference's error, is far above that of rounding


@dataclass(frozen=True)
class Process:
    """The prior at m distinct points, which are in the kernel's units and less their origin."""

    kernel: Kernel
    points: np.ndarray
    placed: Points  # the same, on a device
    alpha: float
    counts: np.ndarray

    @property
    def ridges(self) -> np.ndarray:
        return self.alpha / self.counts

    def factorize(self, n_held: int, float32_slack: float = 0.0) -> Factor:
        """The last `n_held` points can then be left out. The slack is 0 for float64, 1 for float32
        where that is safe, and more where its rounding matters less."""
        ridges, variance = self.ridges, variance_of(self.kernel.diagonal(self.points[:1]))
        slack = float32_slack * self.kernel.is_stationary
        single = slack > 0 and float32_is_safe(self.points, slack * ridges.min() / variance)
        return factorize(self.kernel, self.placed, ridges, single, min(n_held, len(ridges)))

    def latent_variances(self, factor: Factor, queries: np.ndarray) -> np.ndarray:
        """The squared power function, k(x, x) − k(x, X) G⁻¹ k(X, x), (n,), down to rounding."""
        prior = self.kernel.diagonal(queries)
        explained = self.placed.explained(self.kernel, queries, factor.triangle)
        return np.maximum(prior - explained, 0) + _rounding(prior, explained.dtype)

    def slope_variances(
        self, factor: Factor, queries: np.ndarray, directions: np.ndarray
    ) -> np.ndarray:
        """Those (n,) of the function's derivative along each query's direction, (n, d).

        It is a difference over a short step, which even a kernel without a derivative has.
        """
        kernel, points, each = self.kernel, self.points.astype(float, copy=False), []
        for rows in row_slices(len(queries), 8 * len(points), 16 << 20):
            ahead, behind, rate = straddle(queries[rows], directions[rows])
            rises = kernel.block(points, ahead) - kernel.block(points, behind)
            ends = kernel.diagonal(ahead) + kernel.diagonal(behind)
            prior = ends - 2 * kernel.paired(ahead, behind)
            left = np.maximum(prior - (rises * factor.solve(rises)).sum(axis=0), 0)
            each.append((left + _rounding(prior, factor.dtype) + _rounding(ends, float)) * rate**2)
        return np.concatenate(each)


def straddle(queries: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, ...]:
    """Points a step to either side, and what makes a derivative of the difference between them."""
    sizes = np.linalg.norm(directions, axis=1)
    steps = directions * (STEP / np.where(sizes > 0, sizes, 1))[:, None]
    return queries + steps, queries - steps, sizes / (2 * STEP)


@dataclass(frozen=True)
class Observations:
    """Row i has targets[i] (t,) and weights[i], and lies at the point slots[i]."""

    targets: np.ndarray
    slots: np.ndarray
    weights: np.ndarray | None
    prior_mean: np.ndarray  # (m, t), the mean function at the points
    curvature: np.ndarray | None = None  # (m,), which is a factor of the weights already


@dataclass(frozen=True)
class Posterior:
    process: Process
    factor: Factor
    slots: np.ndarray
    working: Working
    scatter: np.ndarray  # (n, t), of the working targets about their points' means
    residuals: np.ndarray  # (m, t), those means less the mean function
    coef: np.ndarray  # (m, t)
    amplitude: np.ndarray  # (t,), the residuals' prior standard deviation, by maximum likelihood

    def leave_one_out(self, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors (q, t) at rows of the factor's held points, each predicted without so much of
        its weight. Also their variances (q,) at that weight, for a unit amplitude."""
        at, held = self.slots[rows], self.factor.triangle.last_precisions
        precisions, coef = held[at - len(self.coef)], self.coef[at]
        errors, variances = loo_errors(coef, precisions) + self.scatter[rows], 1 / precisions
        if (twinned := self.process.counts[at] != weights).any():  # their repeats stay in
            ridges, shares = self.process.ridges[at], weights / self.process.counts[at]
            leverages = ((1 - ridges * precisions) * shares)[twinned]
            residuals = (self.scatter[rows] + ridges[:, None] * coef)[twinned]
            errors[twinned] = least_squares_errors(residuals, leverages)
            variances[twinned] = self.process.alpha / weights[twinned] / (1 - leverages)
        return errors, variances

    def without_noise(self, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The latent part of those variances, for rows that are left out whole."""
        at, factor = self.slots[rows], self.factor
        prior = self.process.kernel.diagonal(self.process.points[at])
        noise = self.process.ridges[at] + factor.jitter
        return np.maximum(variances - noise, 0) + _rounding(prior, factor.dtype)


def fit_process(
    process: Process,
    rows: Observations,
    factorized: Callable[[Process], Factor],
    likelihood: Likelihood = GAUSSIAN,
    spread: ArrayLike | None = None,
) -> Posterior:
    """Given the targets' `spread`, `ROUGHEST` replaces a kernel that cannot interpolate them."""
    posterior = condition(process, factorized(process), rows, likelihood)
    if spread is None or posterior.factor.interpolates(posterior.coef, spread):
        return posterior
    return fit_process(replace(process, kernel=ROUGHEST), rows, factorized, likelihood)


def condition(
    process: Process, factor: Factor, rows: Observations, likelihood: Likelihood
) -> Posterior:
    """The posterior for these targets, in O(m²) for each solve."""
    working = working_targets(process, factor, rows, likelihood)
    means = mean_by_slot(working.targets, rows.slots, rows.weights)[0]
    residuals, scatter = means - rows.prior_mean, working.targets - means[rows.slots]
    coef, size = factor.solve(residuals), column_sizes(residuals)  # squares may overflow
    squares = (scatter / size) ** 2
    squares = squares.sum(axis=0) if rows.weights is None else rows.weights @ squares
    evidence = Evidence(np.abs((residuals / size * (coef / size)).sum(axis=0)), len(means))
    evidence += evidence_of_scatter(squares, len(scatter) - len(means), process.alpha)
    amplitude = size * evidence.amplitude
    return Posterior(process, factor, rows.slots, working, scatter, residuals, coef, amplitude)


def working_targets(
    process: Process, factor: Factor, rows: Observations, likelihood: Likelihood
) -> Working:
    """Of all the targets, with a row wild if it is in any. For a robust likelihood, the factor
    must hold every point."""
    if likelihood.is_gaussian:
        means = mean_by_slot(rows.targets, rows.slots, rows.weights)[0]
        return Working(rows.targets, np.zeros(len(rows.slots), bool), means)
    P = Precision(factor.solve, factor.triangle.last_precisions, process.ridges, process.alpha)
    smoother = partial(Smoother, P, process.points, rows.slots, rows.weights)
    each = [
        likelihood.working(targets, smoother(prior, rows.curvature))
        for targets, prior in zip(rows.targets.T, rows.prior_mean.T, strict=True)
    ]
    targets, wild, kept = map(np.column_stack, zip(*each))
    return Working(targets, wild.max(axis=1), kept)


def _rounding(prior: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    return 50 * np.finfo(dtype).eps * prior + 1e-300
