"""Factors on a model's standard deviations away from its rows, fitted to its errors in gaps.

How far a query is from the rows is told by its *latent* variance, the squared power function.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from raykern.calibration.std_factors import Z_95
from raykern.tuning.comparison import Results
from raykern.tuning.folds import ON_CLUSTERS
from raykern.tuning.gaps import SMALLEST_HOLE, largest_hole
from raykern.tuning.held_out import GapErrors
from raykern.tuning.trials import Outcome

ERRORS_PER_BIN, MOST_BINS = 192, 3  # the rows of six holes; a 95% quantile needs as many
FADE = np.log(2)  # of the log variance, over which the calibration at the rows gives way
LEAST_FACTOR = 0.7  # a few lucky holes do not prove that gaps are easy
NOISE = 0.2  # of the logarithm of such a quantile, since the errors in one hole agree
MOST_FOR_CALM = 1.5  # a cluster that is calmer still is a region of another kind
UNSEEN = 1.05  # a new stretch differs from the rows' mean by more than they do themselves
HALF_SPACING_GAIN = 8  # by which a quadratic interpolant's error falls when its spacing is halved
# Pairs of logarithms, of a variance and of the factor there. The first is where gaps begin.
Growth = Sequence[Sequence[float]]


def with_growth(
    growth: Growth, latent: np.ndarray, noise: np.ndarray, near: np.ndarray, ceiling: np.ndarray
) -> np.ndarray:
    """The factors at rows of these latent variances, given those that hold `near` training rows.

    In a gap, those still hold for the share of the variance that is noise. The `ceiling` is the
    factor of a model that knows only the targets' mean and deviation. It bounds the growth, unless
    the kernel's own deviation is far larger, as that of a smooth function is.
    """
    if not growth:
        return near
    logs, (knots, factors) = np.log(latent), np.transpose(growth)
    far = np.clip((logs - knots[0]) / FADE, 0, 1)
    of_noise = near ** (1 - far * latent / (latent + noise))
    most = np.maximum(UNSEEN * ceiling, of_noise * LEAST_FACTOR**far)
    return np.minimum(of_noise * np.exp(far * np.interp(logs, knots, factors)), most)


def fit_growth(errors: GapErrors) -> Growth:
    """Gaps begin where the model is less sure than at 99% of the rows that `std` is calibrated on.

    Beyond, ± 1.96 deviations cover 95% of the errors at each latent variance. The rows have
    room for only so many separate large holes, which widens that as Student's t does.
    """
    results, shape = errors.results, errors.shape
    near = _joined(results, ["groups" if "groups" in results else "rows"])
    amplitude = np.sqrt(np.mean([outcome.amplitude**2 for _, outcome in results["rows"]], axis=0))
    if "levels" in results:
        levels = _joined(results, ["levels"])
        return _between_levels(near, levels, amplitude, errors.n_grid_columns)
    far = _joined(results, [scale for scale in results if scale not in ON_CLUSTERS])
    start, order = np.log(np.quantile(near.latent, 0.99)), np.argsort(far.latent)
    order = order[np.log(far.latent[order]) > start + FADE]
    if len(order) < SMALLEST_HOLE:
        return []
    count = int(np.clip(round(len(order) / ERRORS_PER_BIN), 1, MOST_BINS))
    wider = np.log(stdtrit(shape[0] / largest_hole(shape[0]), 0.975) / Z_95)
    knots = [_knot(far, at, amplitude) + [0, wider] for at in np.array_split(order, count)]
    if shape[1] == 1 or _edges_are_farthest(results):
        knots[-1][1] += _for_calmest(results, amplitude)
    return np.array([[start, knots[0][1]], *knots]).tolist()


def tried_reach(errors: GapErrors) -> float:
    """How far beyond an edge rows were predicted, as a share of the rows before it."""
    is_tried = "edges" in errors.results and "levels" not in errors.results
    return is_tried * largest_hole(errors.shape[0]) / errors.shape[0]


def _edges_are_farthest(results: Results) -> bool:
    latents = {scale: np.log(np.median(_joined(results, [scale]).latent)) for scale in results}
    return latents.pop("edges", -np.inf) > max(latents.values()) + FADE / 2


def _for_calmest(results: Results, amplitude: np.ndarray) -> float:
    """A deviation follows its cluster's amplitude, but a calm month does not make the next one
    surer. So in a forecast, the farthest factor must serve the calmest cluster."""
    calmest = min(float(np.linalg.norm(outcome.amplitude)) for _, outcome in results["rows"])
    pooled = float(np.linalg.norm(amplitude))
    return np.log(pooled / max(calmest, pooled / MOST_FOR_CALM)) if pooled else 0.0


def _between_levels(near: Outcome, levels: Outcome, amplitude: np.ndarray, count: int) -> Growth:
    """A grid repeats its few levels on many lines, which makes a model far too sure between them.

    So the deviation there is never less than a fixed share of that at a missing level. That is
    a level of one column, but a query lies between those of all `count`, whose errors may add up.
    """
    start, last = np.log(np.median(near.latent)), _knot(levels, slice(None), amplitude)
    if last[0] <= start + FADE:
        return []
    last[1] += np.log(count)
    surer = np.log(np.median(levels.variances) / (np.median(near.variances) + np.exp(start))) / 2
    first = last[1] + max(surer - np.log(HALF_SPACING_GAIN), 0)
    return np.array([[start, first], [start + FADE, first], last]).tolist()


def _knot(far: Outcome, at: np.ndarray | slice, amplitude: np.ndarray) -> np.ndarray:
    varies = amplitude > 0
    deviations = np.outer(far.variances[at] ** 0.5, amplitude[varies])
    ratios = np.abs(far.errors[at][:, varies]) / deviations
    # The model's own deviation stands, but for a difference that is more than noise.
    excess = np.log(max(np.quantile(ratios, 0.95) / Z_95 if ratios.size else 1, LEAST_FACTOR))
    noise = NOISE * min(ERRORS_PER_BIN / len(ratios), 1) ** 0.5
    shrunk = excess - noise**2 / excess if abs(excess) > noise else 0.0
    return np.array([np.log(np.median(far.latent[at])), shrunk])


def _joined(results: Results, scales: list[str]) -> Outcome:
    outcomes = [vars(outcome).values() for scale in scales for _, outcome in results[scale]]
    return Outcome(*map(np.concatenate, zip(*outcomes)))
