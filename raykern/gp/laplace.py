"""Laplace's approximation: at its mode, a likelihood is like Gaussian noise on working targets."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from raykern.gp.likelihoods import Likelihood

MOST_STEPS, NEAR = 30, 0.1  # of Newton's method, and the step after which chord steps take over
LONGEST_RISE = 2.0  # an exponential's tangent overshoots upwards, and never downwards
Solver = TypeVar("Solver")


def linearized(likelihood: Likelihood, targets: np.ndarray, latent: np.ndarray) -> np.ndarray:
    """The working targets, where the function has these values."""
    return latent + (targets - likelihood.mean(latent)) / likelihood.slope(latent)


def newton(
    likelihood: Likelihood,
    targets: np.ndarray,
    prior_mean: np.ndarray,
    smoothed: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Solver]],
) -> tuple[np.ndarray, Solver]:
    """Values (m,) near the posterior's mode, and the solver for the curvature there.

    `smoothed(residuals, curvature)` gives the Gaussian fit of the residuals, and its solver.
    """
    step = likelihood.link(targets / 2 + likelihood.mean(prior_mean) / 2)
    latent = np.zeros(len(targets))
    for _ in range(MOST_STEPS):
        latent = latent + step
        residuals = linearized(likelihood, targets, latent) - prior_mean
        fitted, solver = smoothed(residuals, likelihood.curvature(latent))
        if np.abs(step := np.minimum(prior_mean + fitted - latent, LONGEST_RISE)).max() < NEAR:
            break
    return latent, solver
