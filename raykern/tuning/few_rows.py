"""Propose a family, a ridge, and each column's length and curvature, from few rows."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from raykern.kernels.families import FAMILIES, describe_kernel
from raykern.kernels.scaling import Scaling
from raykern.kernels.stationary import Matern
from raykern.linalg.cholesky import factorize
from raykern.linalg.cpu import CpuDevice
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.tuning.candidates import MIDDLE, Candidate
from raykern.tuning.effort import Effort
from raykern.tuning.folds import SPAN
from raykern.tuning.likeliest import (
    LOG_GAINS,
    MOST_RIDGE,
    Mode,
    Observed,
    Start,
    deviance_at,
    first_start,
    likeliest,
    mode_from,
)
from raykern.tuning.options import Options
from raykern.tuning.sample import Sample
from raykern.tuning.steps import RIDGE_STEP

FIRST_ROWS, EXACT_ROWS = 150, Effort.likelihood_rows  # the first searches are many, and so small
# The prior deviations of the gains' logarithms: for columns that are alike, unlike, or partly idle.
SPREADS = (0.3, 1.0, 2.5)
OPTIMISM = 1.5  # in log error, for as many fitted parameters as rows; measured on 34 kinds of data
SHARP = 1e3  # a bend, in curvatures, with which a scaling's asinh is a logarithm


def likeliest_candidate(
    sample: Sample,
    standard: Scaling,
    tuned: Candidate,
    families: list[str],
    options: Options,
    pool: Pool | None,
    rng: np.random.Generator,
) -> Candidate:
    """Searches start from a smooth function without noise and from a rougher one with it. The
    better one tries the other families and priors, and at last curvatures, on more of the rows.

    Both starts take a function of many cycles for noise. So the candidate that was `tuned` on
    held-out errors is one more, if it is likelier than their peak. Columns that its descent has
    found useless are left out."""
    gain = tuned.scaling.gain if tuned.trend else None
    used = np.ones(sample.rows.shape[1], bool) if gain is None else gain != 0
    (n, d), order, alpha = sample.rows.shape, rng.permutation(len(sample)), options.alpha
    is_given = alpha not in ("auto", 0)
    ridges = (float(alpha),) * 2 if is_given else (least_ridge(n), MOST_RIDGE)
    search = partial(mode_from, ridges=ridges)
    with sharing(pool, _observed(sample, order[:FIRST_ROWS], standard, used), "Tuning") as mapped:
        starts = [(families[0], 1e-6, d, SPREADS[2]), (families[-1], 0.1, d, SPREADS[1])]
        best = likeliest(mapped(search, [first_start(*each) for each in starts]))
        others = [f for f in families + [MIDDLE] * (len(families) > 1) if f != best.start.family]
        best = likeliest([best, *mapped(search, [_other(best, f) for f in others])])
        spreads = [spread for spread in SPREADS if spread != best.start.spread]
        best = likeliest([best, *mapped(search, [replace(best.start, spread=s) for s in spreads])])
    data = _observed(sample, order[: options.budget.likelihood_rows], standard, used)
    with sharing(pool, data, "Tuning") as mapped:
        last = [replace(best.curved(), family=f) for f in sorted({best.start.family, families[0]})]
        best = likeliest(mapped(search, last) + [best] * (n <= FIRST_ROWS))
        start = _start_at(tuned, sample, standard, families, ridges)
        if deviance_at(data, start) < deviance_at(data, best.start):
            (best,) = mapped(search, [start])
            best = likeliest([best, *mapped(search, [_other(best, f) for f in families])])

    def candidate_of(mode: Mode) -> Candidate:
        kernel, ridge = FAMILIES[mode.start.family], float(alpha) if is_given else mode.ridge
        optimism = optimism_of(mode.n_fitted, n)
        return Candidate(_scaling(standard, mode, used), kernel, ridge, optimism=optimism)

    while alpha == 0:
        candidate = _with_rough_term(candidate_of(best), sample)
        if best.ridge > 1 or _interpolates(candidate, sample):
            return candidate
        best = mode_from(data, best.start, (RIDGE_STEP * best.ridge, MOST_RIDGE))
    return candidate_of(best)


def _start_at(
    tuned: Candidate,
    sample: Sample,
    standard: Scaling,
    families: list[str],
    ridges: tuple[float, float],
) -> Start:
    """At its ridge and about its lengths, and in its family if there is a choice."""
    family = describe_kernel(tuned.kernel.terms()[0])["family"]
    family = family if family in families else MIDDLE if len(families) > 1 else families[0]
    rows = sample.rows[: 4 * EXACT_ROWS]
    ours, theirs = (points - points.mean(0) for points in (standard(rows), tuned.points(rows)))
    gains = np.linalg.norm(np.linalg.lstsq(ours, theirs, rcond=None)[0], axis=1)
    parameters = np.log([np.clip(tuned.alpha, *ridges), *np.clip(gains, *np.exp(LOG_GAINS))])
    return Start(family, parameters, len(gains), SPREADS[1])


def _other(mode: Mode, family: str) -> Start:
    return replace(mode.start, family=family)


def least_ridge(n_rows: int) -> float:
    """Above the rounding of a Cholesky factor, which grows with a cluster's rows."""
    return 2 * float(np.finfo(float).eps) * float(np.clip(n_rows, 25, 2 * SPAN))


def _observed(sample: Sample, rows: np.ndarray, standard: Scaling, used: np.ndarray) -> Observed:
    rows, share = np.sort(rows), len(rows) / len(sample)
    noise = share * sample.scatter.sum(), share * sample.replicates
    return Observed(
        standard(sample.rows[rows]) * used, sample.targets[rows], sample.counts[rows], *noise
    )


def optimism_of(n_fitted: float, n_rows: int) -> float:
    """Besides those parameters, any tuning fits a family and a ridge."""
    return OPTIMISM * (n_fitted + 2) / n_rows


def _scaling(standard: Scaling, mode: Mode, used: np.ndarray) -> Scaling:
    """log(1 + κ x) is asinh(b (x + 1 / κ)) for a large b, less a constant."""
    curvatures = mode.curvatures if len(mode.curvatures) else 0 * mode.gains
    is_bent = np.abs(curvatures) > 1 / SHARP
    poles = -1 / np.where(is_bent, curvatures, np.inf)
    return replace(
        standard,
        name="scales",
        poles=poles,
        bend=SHARP * np.abs(curvatures) * is_bent,
        gain=used * mode.gains * np.where(is_bent, SHARP, 1),
    )


def _with_rough_term(smooth: Candidate, sample: Sample) -> Candidate:
    """A short, rough term takes the place of the ridge. So the fit is the same between the rows,
    and passes through each."""
    points = smooth.scaling(sample.rows)
    spacing = float(np.median(KDTree(points).query(points, 2)[0][:, 1]))
    kernel = smooth.kernel + smooth.alpha * Matern(0.5, spacing / 2 or 1.0)
    return replace(smooth, kernel=kernel, alpha=0.0, lead=smooth.kernel)


def _interpolates(candidate: Candidate, sample: Sample) -> bool:
    """With room to spare, although large coefficients magnify rounding."""
    points = candidate.scaling(sample.rows)
    points -= points.mean(axis=0)
    factor = factorize(candidate.kernel, CpuDevice().put(points), np.zeros(len(points)), False)
    return not factor.jitter and factor.interpolates(factor.solve(sample.targets), 0.5)
