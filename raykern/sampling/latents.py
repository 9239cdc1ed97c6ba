"""Normal latents, and their matching to data."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import pdist
from scipy.special import ndtri
from scipy.stats import qmc

from raykern.clustering.splitting import block_bounds, split_together
from raykern.columns.checks import require_option
from raykern.data.repeats import distinct_rows
from raykern.transport.matcher import Matcher
from raykern.transport.smoothing import MOST_AXES, leading_axes

WIDE_LATENT_DIM = 8
TURNS = 60  # from here, decoded samples lie as near to the rows' surface as by a matching


def latent_width(latent_dim: int | None, n_columns: int, name: str = "latent_dim") -> int:
    require_option(name, latent_dim, [None], count_from=1)
    return int(latent_dim or (n_columns if n_columns <= MOST_AXES else WIDE_LATENT_DIM))


def even_uniforms(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """Each row is uniform in (0, 1)ᵈ. Together they are a shuffled Sobol set, so very even."""
    cube = qmc.Sobol(d, rng=rng).random_base2(math.ceil(math.log2(n)))[:n]
    return rng.permutation(cube + 2.0**-31)


def uniforms(n: int, d: int, rng: np.random.Generator, independent: bool) -> np.ndarray:
    return rng.uniform(1e-16, 1, (n, d)) if independent else even_uniforms(n, d, rng)


def normal_latents(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    return ndtri(even_uniforms(n, d, rng))


def column_units(Y: np.ndarray) -> np.ndarray:
    """Each column's standard deviation. Wide rows, such as images, share the largest."""
    spread = Y.std(axis=0)
    if Y.shape[1] > MOST_AXES:
        spread = np.full(len(spread), spread.max())
    return np.where(spread > 1e-14 * np.abs(Y).max(axis=0), spread, 1.0)


def matched_latents(
    Y: np.ndarray, width: int, matcher: Matcher, rng: np.random.Generator, on_axes: bool = False
) -> np.ndarray:
    """A latent for each row of Y. `on_axes` says that Y's columns are in order of importance."""
    latents = normal_latents(len(Y), width, rng)
    # A decoder needs a smooth matching, not the last percent of its cost.
    matcher = replace(matcher, is_rough=True)
    return latents[np.argsort(matcher.between(latents, Y, on_axes).indices)]


def gaussianised(scores: np.ndarray, seed: int) -> np.ndarray:
    """Normal latents that follow the rows' principal scores smoothly: normal scores along axes
    that turn at random, again and again (Laparra, Camps-Valls and Malo, 2011)."""
    (n, width), rng = scores.shape, np.random.default_rng([seed, 3])
    latents = scores.T / np.where((spreads := scores.std(axis=0)) > 0, spreads, 1)[:, None]
    normal, own = ndtri((np.arange(n) + 0.5) / n), np.eye(width)
    for turn in [own, *np.linalg.qr(rng.standard_normal((TURNS, width, width)))[0], own]:
        np.put_along_axis(along := turn @ latents, along.argsort(axis=1), normal[None], axis=1)
        latents = turn.T @ along
    return latents.T


def conditional_latents(
    X: np.ndarray, Y: np.ndarray, width: int, matcher: Matcher, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Latents that are normal whatever x is, and the distance in X that counts as one of theirs.

    Rows are grouped by label, or else into compact blocks of X. Each group gets its own normal
    sample, matched to what x leaves unexplained there. A matching of wide rows is too rough to
    encode new ones, so those are made normal along their leading axes.
    """
    is_wide = Y.shape[1] > MOST_AXES and width <= MOST_AXES
    if not X.shape[1]:
        if is_wide:
            return gaussianised(leading_axes(Y, width), matcher.seed), 1.0
        return matched_latents(Y, width, matcher, rng), 1.0
    first, slots = distinct_rows(X)
    if labelled := len(first) <= min(len(X) // 10, 1000):
        order = np.argsort(slots, kind="stable")
        bounds = np.append(0, np.cumsum(np.bincount(slots)))
    else:
        # Larger blocks average more noise away, but in more dimensions they grow wide sooner.
        bounds = block_bounds(len(X), max(round(len(X) ** max(3 / (3 + X.shape[1]), 0.5)), 24))
        (order,) = split_together([X], bounds, rng)
    groups = [order[start:stop] for start, stop in pairwise(bounds)]
    residuals, spread = np.empty(Y.shape), 0.0
    for rows in groups:
        x, y = X[rows] - X[rows].mean(axis=0), Y[rows] - Y[rows].mean(axis=0)
        trend = not labelled and 4 * x.shape[1] <= len(rows)
        residuals[rows] = y - x @ np.linalg.lstsq(x, y, rcond=1e-6)[0] if trend else y
        spread += np.vdot(x, x) / len(X)
    if unequal := width != Y.shape[1]:  # shared axes make a latent mean the same in every group
        residuals = leading_axes(residuals, max(width + 1, min(Y.shape[1], MOST_AXES)))
    latents = np.empty((len(Y), width))
    for rows in groups:
        if is_wide:
            latents[rows] = gaussianised(residuals[rows, :width], matcher.seed)
        else:
            latents[rows] = matched_latents(residuals[rows], width, matcher, rng, unequal)
    if labelled and len(first) > 1:
        return latents, float(pdist(X[first]).min() / (2 * np.sqrt(width)))
    return latents, float(min(6 * np.sqrt(spread / width), 1.0) or 1.0)
