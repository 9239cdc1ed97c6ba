"""A classifier's scores, and the softmax that makes its probabilities true to held-out rows."""

import numpy as np

from raykern.calibration.report import Validation
from raykern.calibration.scores import (
    classification_scores,
    is_no_better,
    warn_nothing_learnt,
    warn_of_missed_classes,
)
from raykern.calibration.temperature import fit_temperature, log_probabilities
from raykern.columns.weights import effective_count
from raykern.data.repeats import distinct_rows
from raykern.files.json_value import Json


def calibrated_softmax(
    validation: Validation, classes: np.ndarray
) -> tuple[tuple[float, float], Json]:
    """The temperature and the knee, and the scores. It warns if those are poor."""
    probes = validation.probes
    truth, weights = probes.probe_targets, probes.probe_weights
    held_out, slots = truth - probes.probe_errors, distinct_rows(probes.probe_points)[1]
    softmax = fit_temperature(held_out, truth, weights)
    scores = classification_scores(truth, log_probabilities(held_out, *softmax), weights, slots)
    if scores["auc"] is not None and is_no_better(
        scores["log_loss"] / scores["trivial_log_loss"], effective_count(weights)
    ):
        warn_nothing_learnt(len(truth), "the class")
    else:
        warn_of_missed_classes(np.minimum(weights, 1) @ truth, held_out, classes)
    return softmax, scores | {"n_rows": len(truth), "held_out": validation.held_out}
