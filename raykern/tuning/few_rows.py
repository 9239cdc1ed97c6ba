"""Propose a family, a ridge, and each column's length and curvature, from few rows."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from raykern.kernels.families import FAMILIES
from raykern.kernels.scaling import Scaling
from raykern.kernels.stationary import Matern
from raykern.linalg.cholesky import factorize
from raykern.linalg.cpu import CpuDevice
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.tuning.candidates import MIDDLE, Candidate
from raykern.tuning.effort import Effort
from raykern.tuning.folds import SPAN
from raykern.tuning.likeliest import MOST_RIDGE, Mode, Observed, first_start, likeliest, mode_from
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
    used: np.ndarray,
    families: list[str],
    options: Options,
    pool: Pool | None,
    rng: np.random.Generator,
) -> Candidate:
    """Searches start from a smooth function without noise and from a rougher one with it. The
    better one tries the other families and priors, and at last curvatures, on more of the rows.

    `used` marks the columns that may matter."""
    (n, d), order, alpha = sample.rows.shape, rng.permutation(len(sample)), options.alpha
    is_given = alpha not in ("auto", 0)
    ridges = (float(alpha),) * 2 if is_given else (least_ridge(n), MOST_RIDGE)
    search = partial(mode_from, ridges=ridges)
    with sharing(pool, _observed(sample, order[:FIRST_ROWS], standard, used), "Tuning") as mapped:
        starts = [(families[0], 1e-6, d, SPREADS[2]), (families[-1], 0.1, d, SPREADS[1])]
        best = likeliest(mapped(search, [first_start(*each) for each in starts]))
        others = [f for f in families + [MIDDLE] * (len(families) > 1) if f != best.start.family]
        best = likeliest([best, *mapped(search, [replace(best.start, family=f) for f in others])])
        spreads = [spread for spread in SPREADS if spread != best.start.spread]
        best = likeliest([best, *mapped(search, [replace(best.start, spread=s) for s in spreads])])
    data = _observed(sample, order[: options.budget.likelihood_rows], standard, used)
    with sharing(pool, data, "Tuning") as mapped:
        last = [replace(best.curved(), family=f) for f in sorted({best.start.family, families[0]})]
        best = likeliest(mapped(search, last) + [best] * (n <= FIRST_ROWS))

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
