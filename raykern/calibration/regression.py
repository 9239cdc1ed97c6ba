"""A regressor's scores, and what makes its `std` and its quantiles true to its held-out errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raykern.calibration.distribution import Distributions
from raykern.calibration.error_quantiles import fit_distribution, quantile_scores
from raykern.calibration.report import Validation
from raykern.calibration.scores import is_no_better, regression_scores, warn_nothing_learnt
from raykern.calibration.std_factors import Z_95, StdFactors, drawn_by_weight
from raykern.calibration.support import Support
from raykern.calibration.wild_targets import warn_of_many_wild
from raykern.columns.moments import root_mean_square
from raykern.columns.weights import effective_count
from raykern.data.repeats import distinct_rows, mean_by_slot
from raykern.data.target import Target
from raykern.files.json_value import Json
from raykern.files.table import listing
from raykern.kernels.scaling import Scaling

MOST_SCORED = 4096  # rows of each half; they give a miss rate of 2.5% to a tenth of itself
QUANTILE_SCORES = "crps", "missed_below", "missed_above"


class Calibration(NamedTuple):
    std_factors: tuple[StdFactors, ...]
    distributions: Distributions
    scores: Json


def calibrate(validation: Validation, scaling: Scaling, known: Support) -> Calibration:
    """Whatever is fitted to the errors is scored on each half of them by the other's fit. `known`
    has the least target that the likelihood allows, and says whether ends bind predictions."""
    probes = validation.probes
    truth, stds, weights = probes.targets, probes.stds, probes.weights
    errors, columns = probes.errors.copy(), scaling.unmixed(probes.points)
    drawn, even = drawn_by_weight(weights), np.arange(len(truth)) % 2 == 0
    # A replicate's held-out prediction moves against its own error. A query's does not.
    slots = distinct_rows(probes.points)[1]
    shared = np.array([mean_by_slot(values, slots)[0][slots] for values in (truth - errors, stds)])
    factors, distributions, each = [], [], []
    for t, (y, e, s) in enumerate(zip(truth.T, probes.errors.T, stds.T)):
        features = noise_features(columns, *shared[:, :, t])
        if validation.held_out == "groups":  # a group's errors agree, and would pass for a curve
            features = features[:, :0]
        factors.append(StdFactors.fitted(e[drawn], s[drawn], features[drawn]))
        deviations = s * factors[-1](features)
        support = Support.of(y, y - e, deviations)
        support = replace(support, low=max(support.low, known.low), binds=known.binds)
        means = np.clip(y - e, *support.bounds)
        errors[:, t] = np.where(means == y - e, e, y - means)
        rows = np.array([y, np.clip(shared[0, :, t], *support.bounds), deviations])
        distributions.append(fit_distribution(support, *rows[:, drawn]))
        marks = np.full((len(y), 4), np.nan)
        for half in even, ~even:
            rest, scored = drawn & ~half, np.flatnonzero(half)[:: half.sum() // MOST_SCORED + 1]
            theirs = s * StdFactors.fitted(e[rest], s[rest], features[rest])(features)
            marks[half, 0] = np.abs(errors[half, t]) <= Z_95 * theirs[half]
            if len(scored):
                other = fit_distribution(support, y[rest], rows[1, rest], theirs[rest])
                marks[scored, 1:] = quantile_scores(other, y[scored], means[scored], theirs[scored])
        each.append(weights @ np.nan_to_num(marks) / (weights @ ~np.isnan(marks)))
    scores = regression_scores(truth, errors, weights) | wild_scores(probes.wild, truth)
    if (runs := validation.runs) is not None:
        scores["runs_rmse"] = root_mean_square(runs.errors, runs.weights).tolist()
    if stds.any():
        scores |= zip(("coverage", *QUANTILE_SCORES), np.transpose(each).tolist())
    scores |= {"n_rows": len(truth), "held_out": validation.held_out}
    return Calibration(tuple(factors), tuple(distributions), scores)


def warn_of_poor_scores(scores: Json, weights: np.ndarray, target: Target) -> None:
    count = effective_count(weights)
    if poor := [t for t, r2 in enumerate(scores["r2"]) if is_no_better(1 - r2, count)]:
        named = "" if target.flat else f" {listing(list(map(target.label, poor)))}"
        warn_nothing_learnt(len(weights), f"the target{named}")


def wild_scores(wild: np.ndarray, kept: np.ndarray) -> Json:
    """`wild` is empty unless the likelihood is robust. `kept` are the other rows' targets."""
    if not len(wild):
        return {}
    warn_of_many_wild(wild, kept)
    return {"wild_share": [float(wild.mean())] * kept.shape[1]}


def noise_features(columns: np.ndarray, predictions: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """What a target's errors may grow with. Saved calibrations name these by their positions."""
    return np.column_stack([predictions, stds, columns])
