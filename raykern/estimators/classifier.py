"""Multiscale kernel classification."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin

from raykern.columns.encoder import Targets, labels_from_json, labels_to_json
from raykern.estimators.columns import Answers, Outputs
from raykern.estimators.labels import checked_labels
from raykern.estimators.supervised import Supervised
from raykern.multiscale.local import FitReport
from raykern.parallel.machine import require_memory
from raykern.tuning.temperature import fit_temperature, log_probabilities


class MultiscaleClassifier(ClassifierMixin, Supervised):
    """Multiscale regression on class indicators, with the options of `MultiscaleRegressor`.

    Attributes
    ----------
    classes_ : the sorted labels, in the order of `predict_proba`'s columns.
    kernel_, alpha_, scaling_, n_clusters_, overlap_ : what the fit settled on.
    """

    _one_hot = True

    def predict(self, X: Any) -> np.ndarray:
        """The label with the highest score, (n,)."""
        return self._ask(X, Outputs())["predictions"]

    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, classes): a softmax whose temperature is fitted to leave-one-out scores."""
        return self._ask(X, Outputs(probabilities=True))["probabilities"]

    def _answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        scores = self._apply("model", rows)
        answers = {"predictions": self.classes_[scores.argmax(axis=1)]}
        if outputs.probabilities:
            answers["probabilities"] = np.exp(
                log_probabilities(scores, self._temperature, self._knee)
            )
        return answers

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """As the regressor's. If later rows bring other labels, list them all in the first call."""
        if self.__sklearn_is_fitted__() or classes is None:
            return super().partial_fit(X, y)

        def first(draft: Self) -> None:
            draft._promised = checked_labels(classes)
            draft._fit(X, y)
            del draft._promised

        return self._all_or_nothing(first)

    def _encode(self, y: Any) -> np.ndarray:
        labels = checked_labels(y)
        self.classes_ = np.unique(getattr(self, "_promised", labels))
        return self._indicators(labels)

    def _encode_more(self, y: Any) -> np.ndarray:
        return self._indicators(checked_labels(y))

    def _indicators(self, labels: np.ndarray) -> np.ndarray:
        require_memory(
            48 * len(labels) * len(self.classes_),
            f"A fit of {len(labels):,} rows to {len(self.classes_):,} classes",
            "If y is a quantity, use MultiscaleRegressor.",
        )
        indicators = labels[:, None] == self.classes_
        if not indicators.any(axis=1).all():
            row = indicators.any(axis=1).argmin()
            raise ValueError(
                f"y has a new label, {labels[row]}, at row {row}. Give every label as `classes` "
                "in the first call of partial_fit, or fit again."
            )
        return indicators.astype(float)

    def _adopt(self, targets: Targets) -> None:
        assert targets.classes is not None
        self.classes_ = targets.classes

    def _calibrate(self, probes: FitReport) -> None:
        truth, held_out = probes.probe_targets, probes.probe_targets - probes.probe_errors
        self._temperature, self._knee = fit_temperature(held_out, truth)
        hits = held_out.argmax(axis=1) == truth.argmax(axis=1)
        self._leave_one_out = {"accuracy": float(hits.mean())}

    def _facts(self) -> dict[str, Any]:
        return {
            **super()._facts(),
            "classes": labels_to_json(self.classes_),
            "temperature": self._temperature,
            "knee": self._knee,
        }

    def _restore(self, facts: dict[str, Any]) -> None:
        super()._restore(facts)
        self._temperature, self._knee = facts["temperature"], facts["knee"]
        self.classes_ = labels_from_json(facts["classes"])
