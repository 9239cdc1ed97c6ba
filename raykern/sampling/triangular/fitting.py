"""Learn one column's `Conditional`."""

import numpy as np

from raykern.columns.moments import principal_axes
from raykern.sampling.triangular.conditional import Conditional, Predictors, scores_at
from raykern.sampling.triangular.forest import grown_forest
from raykern.sampling.triangular.marginals import N_BINS, Marginal
from raykern.sampling.triangular.ridge import ridge_coefficients
from raykern.sampling.triangular.trends import MOST_ROWS, best_trend

N_WAVES = 4  # cosines of a residual's rank: its level, its spread and two more shapes
MOST_STATES, MOST_GUIDES = 8, 3
LEAST_MASS = 24  # rows; fewer may share a value by chance, and trees could not place them
FOREST_ROWS = 40_000  # in all trees together, which number from 2 to 12


def fitted_conditional(
    cells: np.ndarray, j: int, predictors: Predictors, parent: int | None, rng: np.random.Generator
) -> Conditional:
    column, marginal = cells[:, j], predictors.marginals[j]
    some = rng.permutation(len(cells))[:MOST_ROWS]
    features = predictors.features(cells[some])[0]
    is_kept = np.full(len(cells), marginal.support is None or parent is not None) | np.isnan(column)
    is_heavy = marginal.counts >= min(LEAST_MASS, len(cells) / 5)
    is_mass = np.isin(column, np.intersect1d(marginal.point_masses, marginal.values[is_heavy]))
    if is_mass.any() and not is_kept[some].all() and not _is_linear(features, column[some]):
        is_kept |= is_mass
    targets = _embedded(np.where(is_kept, marginal.slots(column), -1), rng)
    guides = targets if marginal.support is None else _with_ranks(targets, marginal, column)
    coef = ridge_coefficients(features, _leading(guides[some]), features.shape[1])
    levels = [len(predictors.marginals[k].values) for k in predictors.large_categories]
    scale, effects, residuals = "normal", np.zeros(sum(levels)), np.full(len(cells), np.nan)
    spread = None
    if not is_kept.all():
        trend = best_trend(cells[~is_kept], j, predictors, rng)
        scale, effects, residuals[~is_kept] = trend.scale, trend.effects, trend.residuals
        spread = trend.spread
        coef = np.column_stack([trend.coef, coef[:, : 2 * is_kept.any()]])
        targets = np.hstack([targets, _waves(residuals)])
    scores = scores_at(predictors, cells, coef, effects)
    cuts = np.array([_cuts(score) for score in scores[some].T])
    n_trees = int(np.clip(FOREST_ROWS // len(cells), 2, 12))
    bins, is_nominal = predictors.bins(cells, scores, cuts), predictors.are_nominal(len(cuts))
    forest = grown_forest(bins, is_nominal, targets, n_trees, rng)
    return Conditional(
        j, predictors, cells, parent, scale, coef, effects, cuts, residuals, forest, n_trees, spread
    )


def _waves(residuals: np.ndarray) -> np.ndarray:
    ranks, frequencies = Marginal.of(residuals, None).ranks(residuals), np.arange(1, N_WAVES + 1)
    waves = np.cos(np.pi * np.outer(ranks, frequencies)) / np.sqrt(frequencies)
    return np.where(np.isnan(residuals)[:, None], 0, waves)


def _is_linear(features: np.ndarray, column: np.ndarray) -> bool:
    """As a total is, whose common values are no point masses of its own."""
    X, y = features[~np.isnan(column)], column[~np.isnan(column)]
    y = (y - y.mean()) / (np.ptp(y) or 1)
    left = y - X @ ridge_coefficients(X, y, 1e-6)
    return len(y) > 2 * X.shape[1] and left @ left < 1e-4 * (y @ y)


def _embedded(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indicators, or for many states random points that lie about as far apart."""
    distinct, codes = np.unique(states, return_inverse=True)
    if len(distinct) <= 2:
        return np.sqrt(2) * codes[:, None]
    if len(distinct) <= MOST_STATES:
        return np.eye(len(distinct))[codes]
    return rng.normal(0, MOST_STATES**-0.5, (len(distinct), MOST_STATES))[codes]


def _with_ranks(states: np.ndarray, marginal: Marginal, column: np.ndarray) -> np.ndarray:
    return np.column_stack([states, 3 * np.nan_to_num(marginal.ranks(column), nan=0.5)])


def _leading(targets: np.ndarray) -> np.ndarray:
    centred = targets - targets.mean(axis=0)
    return centred @ principal_axes(centred)[1][:, :MOST_GUIDES]


def _cuts(scores: np.ndarray) -> np.ndarray:
    """Halfway between scores, so that another machine's rounding moves no row across one."""
    points = np.quantile(scores, np.linspace(0, 1, N_BINS - 1), method="lower")
    cuts = (points[1:] + points[:-1])[np.diff(points) > 1e-9] / 2
    return np.pad(cuts, (0, N_BINS - 1 - len(cuts)), constant_values=np.inf)
