"""A regressor's scores, and the factors that make its `std` true to its held-out errors."""

import numpy as np

from raykern.calibration.report import Validation
from raykern.calibration.scores import is_no_better, regression_scores, warn_nothing_learnt
from raykern.calibration.std_factors import Z_95, StdFactors, drawn_by_weight
from raykern.calibration.wild_targets import warn_of_many_wild
from raykern.columns.moments import root_mean_square
from raykern.columns.weights import effective_count
from raykern.data.repeats import distinct_rows, mean_by_slot
from raykern.data.target import Target
from raykern.files.json_value import Json
from raykern.files.table import listing
from raykern.kernels.scaling import Scaling


def calibrated_stds(
    validation: Validation, scaling: Scaling
) -> tuple[tuple[StdFactors, ...], Json]:
    """The factors of each target, and the scores."""
    probes = validation.probes
    truth, errors, stds = probes.targets, probes.errors, probes.stds
    weights, columns = probes.weights, scaling.unmixed(probes.points)
    scores, drawn = regression_scores(truth, errors, weights), drawn_by_weight(weights)
    # A replicate's held-out prediction moves against its own error. A query's does not.
    slots = distinct_rows(probes.points)[1]
    shared = np.array([mean_by_slot(values, slots)[0][slots] for values in (truth - errors, stds)])
    factors, covered = [], np.empty(errors.shape, bool)
    for t, (e, s) in enumerate(zip(errors.T, stds.T)):
        features = noise_features(columns, *shared[:, :, t])
        if validation.held_out == "groups":  # a group's errors agree, and would pass for a curve
            features = features[:, :0]
        factors.append(StdFactors.fitted(e[drawn], s[drawn], features[drawn]))
        for half in (even := np.arange(len(e)) % 2 == 0), ~even:  # each by the other's factors
            rest = drawn & ~half
            other = StdFactors.fitted(e[rest], s[rest], features[rest])
            covered[half, t] = np.abs(e[half]) <= Z_95 * s[half] * other(features[half])
    scores |= wild_scores(probes.wild, truth)
    if (runs := validation.runs) is not None:
        scores["runs_rmse"] = root_mean_square(runs.errors, runs.weights).tolist()
    if stds.any():
        scores["coverage"] = np.average(covered, 0, weights).tolist()
    return tuple(factors), scores | {"n_rows": len(truth), "held_out": validation.held_out}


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
