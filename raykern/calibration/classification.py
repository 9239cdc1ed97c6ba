"""A classifier's scores, and the softmax that makes its probabilities true to held-out rows."""

import numpy as np

from raykern.calibration.report import FitReport, Validation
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


def calibrated_softmax(validation: Validation) -> tuple[tuple[float, float], Json]:
    """The temperature and the knee, and the scores."""
    probes = validation.probes
    held_out = probes.targets - probes.errors
    softmax = fit_temperature(held_out, probes.targets, probes.weights)
    return softmax, scores_of_classes(validation, log_probabilities(held_out, *softmax))


def scores_of_classes(validation: Validation, log_chances: np.ndarray) -> Json:
    probes, slots = validation.probes, distinct_rows(validation.probes.points)[1]
    scores = classification_scores(probes.targets, log_chances, probes.weights, slots)
    if (runs := validation.runs) is not None:
        hits = (runs.targets - runs.errors).argmax(axis=1) == runs.targets.argmax(axis=1)
        scores["runs_accuracy"] = float(np.average(hits, 0, runs.weights))
    return scores | {"n_rows": len(slots), "held_out": validation.held_out}


def warn_of_poor_classes(scores: Json, probes: FitReport, classes: np.ndarray) -> None:
    truth, count = probes.targets, effective_count(probes.weights)
    if scores["auc"] is not None and is_no_better(
        scores["log_loss"] / scores["trivial_log_loss"], count
    ):
        warn_nothing_learnt(len(truth), "the class")
    else:
        warn_of_missed_classes(
            np.minimum(probes.weights, 1) @ truth, truth - probes.errors, classes
        )
