"""A number's trend in the columns before it, on the scale that suits it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from raykern.columns.categories import shrunk_means
from raykern.sampling.triangular.conditional import Predictors, scores_at, spreads_at
from raykern.sampling.triangular.marginals import Marginal
from raykern.sampling.triangular.ridge import relevance_ridge
from raykern.sampling.triangular.spreads import fitted_spread

MOST_ROWS = 16_384  # for a regression
# In nats of information. A column is loose if its trend takes a tenth off its spread, and tight if
# it leaves an eighth, when the steps in normal scores would blur the relation.
LOOSE, TIGHT = 0.1, 2.0
HEAPS_WORTH = 0.15
SPREADS_WORTH = 0.03  # normal scores bend a spread out of shape in the tails, where few rows tell
MOST_LEVERAGE = 0.75


@dataclass(frozen=True)
class Trend:
    scale: str
    coef: np.ndarray  # (1 + p,)
    effects: np.ndarray  # of the large categories' levels
    spread: np.ndarray | None
    residuals: np.ndarray  # (n,): what each row would leave if it were held out, over its spread
    information: float  # the entropy that the trend takes away, which no scale changes by itself


def best_trend(
    cells: np.ndarray, j: int, predictors: Predictors, rng: np.random.Generator
) -> Trend:
    """Normal scores give the column's own distribution back, with all its heaps and holes. They
    yield to a smooth scale that explains more, and if there are heaps, clearly more.
    """
    column, shuffled = cells[:, j], rng.permutation(len(cells))
    marginal, some = Marginal.of(column, predictors.marginals[j].support), shuffled[:MOST_ROWS]
    features, groups = predictors.features(cells[some])

    def trend_on(scale: str) -> Trend:
        targets, effects = _on_scale(column, marginal, scale, rng), np.zeros(0)
        levels, leverages = np.zeros(len(cells)), np.zeros(len(cells))
        for _ in range(3 if predictors.large_categories else 1):  # backfitting
            coef, leverages[some] = relevance_ridge(features, groups, (targets - levels)[some])
            smooth = np.empty(len(cells))
            smooth[some], rest = features @ coef, shuffled[MOST_ROWS:]
            if rest.size:
                smooth[rest] = scores_at(predictors, cells[rest], coef[:, None])[:, 0]
            effects = _effects(predictors, cells, targets - smooth)
            levels = predictors.effects_at(cells, effects)
        residuals = (targets - smooth - levels) / (1 - np.minimum(leverages, MOST_LEVERAGE))
        trends = smooth + levels
        spread = fitted_spread(
            predictors.spread_features(cells[some], trends[some]), residuals[some]
        )
        residuals /= (spreads := spreads_at(predictors, cells, trends, spread))
        information = _entropy(targets) - _entropy(residuals) - np.log(spreads).mean()
        return Trend(scale, coef, effects, spread, residuals, information)

    normal = trend_on("normal")
    if normal.information < LOOSE and normal.spread is None:
        return normal
    smooth = max(map(trend_on, marginal.scales[1:]), key=lambda trend: trend.information)
    is_heaped = np.sum(marginal.counts[marginal.counts > 2]) > 0.1 * len(column)
    handicap = HEAPS_WORTH * (is_heaped and smooth.information < TIGHT)
    handicap -= SPREADS_WORTH * (smooth.spread is not None)
    return smooth if smooth.information > normal.information + handicap else normal


def _entropy(values: np.ndarray) -> float:
    """From the widths of bins of equal counts. Tied values share the width of the next step."""
    edges = np.unique(np.quantile(values, np.linspace(0.01, 0.99, 25)))
    shares = np.diff(np.searchsorted(np.sort(values), edges, "right")) / len(values)
    if not shares.any():
        return np.log(1e-12)
    shares, widths = shares[shares > 0] / shares.sum(), np.diff(edges)[shares > 0]
    return float(shares @ np.log(widths / shares))


def _on_scale(
    column: np.ndarray, marginal: Marginal, scale: str, rng: np.random.Generator
) -> np.ndarray:
    """Normal scores share a repeated value's ranks out at random, so that they are normal."""
    if scale != "normal":
        return marginal.on_scale(column, scale)
    slots, places = marginal.slots(column), rng.uniform(1e-3, 1 - 1e-3, len(column))
    return ndtri(marginal.edges[slots] + places * np.diff(marginal.edges)[slots])


def _effects(predictors: Predictors, cells: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Each large category fits what those before it have left."""
    effects = [np.empty(0)]
    for j in predictors.large_categories:
        marginal = predictors.marginals[j]
        codes = marginal.slots(cells[:, j])
        effects.append(shrunk_means(codes, residuals[:, None], len(marginal.values))[:, 0])
        residuals = residuals - effects[-1][codes]
    return np.concatenate(effects)
