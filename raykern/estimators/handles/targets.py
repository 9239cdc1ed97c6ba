"""The two kinds of target: how y becomes the columns that are fitted, and those become answers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, column_or_1d

from raykern.columns.checks import require_finite
from raykern.columns.encoder import indicators, labels_to_json
from raykern.columns.targets import missing_values
from raykern.estimators.handles.handle import Answers, Outputs
from raykern.estimators.handles.inputs import numbers_only
from raykern.multiscale.local import FitReport
from raykern.parallel.machine import require_memory
from raykern.tuning.temperature import fit_temperature, log_probabilities

LEAST_TO_CALIBRATE = 40  # errors; fewer have under two beyond their 95% quantile


@dataclass(frozen=True)
class Numbers:
    flat: bool  # whether y was a vector
    std_scale: Any = ()  # for each target, once calibrated

    @staticmethod
    def of(y: Any) -> tuple["Numbers", np.ndarray]:
        """The kind of y, and y as the targets (n, t)."""
        with numbers_only("If y holds labels, use MultiscaleClassifier."):
            values = check_array(
                y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name="y"
            )
        require_finite(targets := values.reshape(len(values), -1), "y")
        return Numbers(values.ndim == 1), targets

    def encode(self, y: Any) -> np.ndarray:
        targets, fitted = self.of(y)[1], len(self.std_scale)
        if targets.shape[1] != fitted:
            raise ValueError(f"y has {targets.shape[1]} columns, and the model has {fitted}.")
        return targets

    def calibrated(self, probes: FitReport) -> tuple[Self, dict[str, Any]]:
        """From some rows' leave-one-out errors. Also their score."""
        errors = np.abs(probes.probe_errors)
        ratios = [e[s > 0] / s[s > 0] for e, s in zip(errors.T, probes.probe_stds.T)]
        scale = [
            float(np.quantile(r, 0.95)) / 1.96 if len(r) >= LEAST_TO_CALIBRATE else 1.0
            for r in ratios
        ]
        rmse = np.hypot.reduce(errors) / np.sqrt(len(errors))
        return replace(self, std_scale=scale), {"rmse": rmse.tolist()}

    def answers(self, model: Any, rows: np.ndarray, outputs: Outputs) -> Answers:
        if not outputs.std:
            return {"predictions": self.shaped(model.predict(rows))}
        both = model.ensemble.predict_with_std(rows)
        return {
            "predictions": self.shaped(both[:, 0]),
            "std": self.shaped(both[:, 1] * self.std_scale),
        }

    def shaped(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0] if self.flat else values

    def facts(self) -> dict[str, Any]:
        return {"flat": self.flat, "std_scale": self.std_scale}


@dataclass(frozen=True)
class Classes:
    labels: np.ndarray
    temperature: float = 1.0
    knee: float = 1.0

    @staticmethod
    def of(y: Any) -> tuple["Classes", np.ndarray]:
        classes = Classes(np.unique(labels := checked_labels(y)))
        return classes, classes.encode(labels)

    def encode(self, y: Any) -> np.ndarray:
        labels, count = checked_labels(y), len(self.labels)
        require_memory(
            48 * len(labels) * count,
            f"A fit of {len(labels):,} rows to {count:,} classes",
            "If y is a quantity, use MultiscaleRegressor.",
        )
        return indicators(labels, self.labels)

    def calibrated(self, probes: FitReport) -> tuple["Classes", dict[str, Any]]:
        truth, held_out = probes.probe_targets, probes.probe_targets - probes.probe_errors
        hits = held_out.argmax(axis=1) == truth.argmax(axis=1)
        return Classes(self.labels, *fit_temperature(held_out, truth)), {
            "accuracy": float(hits.mean())
        }

    def answers(self, model: Any, rows: np.ndarray, outputs: Outputs) -> Answers:
        scores = model.predict(rows)
        answers = {"predictions": self.labels[scores.argmax(axis=1)]}
        if outputs.probabilities:
            answers["probabilities"] = np.exp(
                log_probabilities(scores, self.temperature, self.knee)
            )
        return answers

    def facts(self) -> dict[str, Any]:
        return {
            "classes": labels_to_json(self.labels),
            "temperature": self.temperature,
            "knee": self.knee,
        }


def checked_labels(y: Any) -> np.ndarray:
    labels = column_or_1d(y, warn=True)
    missing = ~np.isfinite(labels) if labels.dtype.kind == "f" else missing_values(labels)
    if missing.any():
        raise ValueError(
            f"y holds NaN, infinity or no label at row {missing.argmax()}. Drop such rows first."
        )
    if labels.dtype == object and len({isinstance(value, str) for value in labels}) > 1:
        raise ValueError("y mixes text with other labels. Make them all text, or all numbers.")
    if labels.dtype.kind in "fcO":
        check_classification_targets(labels)
    return labels
