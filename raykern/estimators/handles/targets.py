"""The two kinds of target: how y becomes the columns that are fitted, and those become answers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.calibration.growth import with_growth
from raykern.calibration.report import FitReport
from raykern.calibration.scores import (
    classification_scores,
    is_no_better,
    regression_scores,
    warn_nothing_learnt,
    warn_of_missed_classes,
)
from raykern.calibration.std_factors import Z_95, StdFactors, drawn_by_weight
from raykern.calibration.temperature import fit_temperature, log_probabilities
from raykern.calibration.wild_targets import warn_of_many_wild
from raykern.columns.checks import require_finite
from raykern.columns.encoder import indicators, labels_from_json, labels_to_json
from raykern.columns.targets import missing_values
from raykern.columns.weights import effective_count
from raykern.data.repeats import distinct_rows, mean_by_slot
from raykern.estimators.handles.draws import joint_draws
from raykern.estimators.handles.handle import Answers, Outputs
from raykern.estimators.handles.inputs import numbers_only
from raykern.files.table import listing
from raykern.kernels.scaling import Scaling
from raykern.multiscale.plan import Plan
from raykern.parallel.chunks import row_slices
from raykern.parallel.machine import require_memory


@dataclass(frozen=True)
class Numbers:
    flat: bool  # whether y was a vector
    calibrations: tuple[StdFactors, ...] = ()  # one for each target

    @staticmethod
    def of(y: Any, gaps: bool = False) -> tuple["Numbers", np.ndarray]:
        """The kind of y, and y as the targets (n, t). With `gaps`, several may hold NaN."""
        from sklearn.utils.validation import check_array

        with numbers_only("If y holds labels, use MultiscaleClassifier."):
            values = check_array(
                y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name="y"
            )
        targets = values.reshape(len(values), -1)
        has_gaps = gaps and targets.shape[1] > 1 and np.isnan(targets).any()
        require_finite(np.where(np.isnan(targets), 0, targets) if has_gaps else targets, "y")
        return Numbers(values.ndim == 1), targets

    def encode(self, y: Any) -> np.ndarray:
        targets, fitted = self.of(y)[1], len(self.calibrations)
        if targets.shape[1] != fitted:
            raise ValueError(f"y has {targets.shape[1]} columns, and the model has {fitted}.")
        return targets

    def calibrated(
        self, probes: FitReport, scale: str, scaling: Scaling, names: list[str] | None
    ) -> tuple["Numbers", dict[str, Any]]:
        """From the errors at held-out "rows" or "groups". Also their scores, and any warning."""
        truth, errors, stds = probes.probe_targets, probes.probe_errors, probes.probe_stds
        weights, columns = probes.probe_weights, scaling.unmixed(probes.probe_points)
        scores, drawn = regression_scores(truth, errors, weights), drawn_by_weight(weights)
        # A replicate's held-out prediction moves against its own error. A query's does not.
        slots = distinct_rows(probes.probe_points)[1]
        shared = np.array([mean_by_slot(own, slots)[0][slots] for own in (truth - errors, stds)])
        calibrations, covered = [], np.empty(errors.shape, bool)
        for t, (e, s) in enumerate(zip(errors.T, stds.T)):
            features = _noise_features(columns, *shared[:, :, t])
            if scale == "groups":  # a group's errors agree, and would pass for a curve
                features = features[:, :0]
            calibrations.append(StdFactors.fitted(e[drawn], s[drawn], features[drawn]))
            for half in (even := np.arange(len(e)) % 2 == 0), ~even:  # each by the other's factors
                rest = drawn & ~half
                other = StdFactors.fitted(e[rest], s[rest], features[rest])
                covered[half, t] = np.abs(e[half]) <= Z_95 * s[half] * other(features[half])
        count = effective_count(weights)
        if poor := [t for t, r2 in enumerate(scores["r2"]) if is_no_better(1 - r2, count)]:
            named = listing([names[t] if names else str(t) for t in poor])
            warn_nothing_learnt(len(truth), "the target" if self.flat else f"the target {named}")
        coverage = {"coverage": np.average(covered, 0, weights).tolist()} if stds.any() else {}
        if len(probes.wild):
            scores["wild_share"] = [float(probes.wild.mean())] * errors.shape[1]
            warn_of_many_wild(probes.wild, truth)
        scores |= coverage | {"n_rows": len(truth), "held_out": scale}
        return Numbers(self.flat, tuple(calibrations)), scores

    def answers(self, model: Any, rows: np.ndarray, outputs: Outputs) -> Answers:
        if not outputs.std and not outputs.n_samples:
            return {"predictions": self.shaped(model.predict(rows))}
        means, stds, latent = model.ensemble.predict_with_std(rows).transpose(1, 0, 2)
        factors = self._factors(model.model.plan, rows, means, stds, latent)
        moved, found = model.ensemble.extrapolated(rows, means), {"predictions": means}
        if outputs.std:
            found["std"] = np.hypot(stds * factors, moved)
        if outputs.n_samples:
            found["samples"] = joint_draws(model.ensemble, rows, outputs, means, factors, moved)
        return {key: self.shaped(values) for key, values in found.items()}

    def _factors(
        self, plan: Plan, rows: np.ndarray, means: np.ndarray, stds: np.ndarray, latent: np.ndarray
    ) -> np.ndarray:
        """By which the held-out errors differed from the model's own deviations, (n, t)."""
        factors = np.empty(means.shape)
        for part in row_slices(len(rows), 8 * rows.shape[1]):
            columns = plan.scaling.unmixed(plan.points(rows[part]))
            for t, calibration in enumerate(self.calibrations):
                near = calibration(_noise_features(columns, means[part, t], stds[part, t]))
                factors[part, t] = with_growth(
                    plan.local.growth, latent[part, t], plan.local.alpha, near
                )
        return factors

    def shown(self, scores: dict[str, Any]) -> dict[str, Any]:
        """As `validation_` has them."""
        each = {name: value for name, value in scores.items() if isinstance(value, list)}
        return scores | {
            name: value[0] if self.flat else np.array(value) for name, value in each.items()
        }

    def attributes(self) -> dict[str, Any]:
        return {"target_groups_": [list(range(len(self.calibrations)))]}

    def shaped(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0] if self.flat else values

    def facts(self) -> dict[str, Any]:
        scales, curves = (
            [getattr(c, name) for c in self.calibrations] for name in ("scale", "curves")
        )
        return {"flat": self.flat, "std_scale": scales, "std_curves": curves}

    @staticmethod
    def from_facts(facts: dict[str, Any]) -> "Numbers":
        curves = facts.get("std_curves") or [()] * len(facts["std_scale"])
        return Numbers(facts["flat"], tuple(map(StdFactors, facts["std_scale"], curves)))


def _noise_features(columns: np.ndarray, predictions: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """What a target's errors may grow with. Saved calibrations name these by their positions."""
    return np.column_stack([predictions, stds, columns])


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

    def calibrated(
        self, probes: FitReport, scale: str, scaling: Scaling, names: list[str] | None
    ) -> tuple["Classes", dict[str, Any]]:
        truth, held_out = probes.probe_targets, probes.probe_targets - probes.probe_errors
        temperature, knee = fit_temperature(held_out, truth, weights := probes.probe_weights)
        chances = log_probabilities(held_out, temperature, knee)
        scores = classification_scores(
            truth, chances, weights, distinct_rows(probes.probe_points)[1]
        )
        if scores["auc"] is not None and is_no_better(
            scores["log_loss"] / scores["trivial_log_loss"], effective_count(weights)
        ):
            warn_nothing_learnt(len(truth), "the class")
        else:
            warn_of_missed_classes(np.minimum(weights, 1) @ truth, held_out, self.labels)
        scores |= {"n_rows": len(truth), "held_out": scale}
        return Classes(self.labels, temperature, knee), scores

    def shown(self, scores: dict[str, Any]) -> dict[str, Any]:
        if "recall" not in scores:
            return dict(scores)
        return scores | {"recall": dict(zip(self.labels.tolist(), scores["recall"]))}

    def attributes(self) -> dict[str, Any]:
        return {"classes_": self.labels}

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

    @staticmethod
    def from_facts(facts: dict[str, Any]) -> "Classes":
        return Classes(labels_from_json(facts["classes"]), facts["temperature"], facts["knee"])


def checked_labels(y: Any) -> np.ndarray:
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import column_or_1d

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
