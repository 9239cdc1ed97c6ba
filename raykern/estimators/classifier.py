"""Multiscale kernel classification."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin

from raykern.estimators.columns import Answers, Extras
from raykern.estimators.labels import checked_labels, labels_from_json, labels_to_json
from raykern.estimators.supervised import Supervised
from raykern.kernels.machine import require_memory
from raykern.solvers.temperature import fit_temperature, log_probabilities
from raykern.tables.encoder import Encoder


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
        return self._ask(X, Extras())["predictions"]

    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, classes): a softmax whose temperature is fitted to leave-one-out scores."""
        return self._ask(X, Extras(probabilities=True))["probabilities"]

    def _answers(self, rows: np.ndarray, extras: Extras) -> Answers:
        scores = self._apply("model", rows)
        answers = {"predictions": self.classes_[scores.argmax(axis=1)]}
        if extras.probabilities:
            answers["probabilities"] = np.exp(
                log_probabilities(scores, self._temperature, self._knee)
            )
        return answers

    def _encode(self, y: Any) -> np.ndarray:
        self.classes_, codes = np.unique(checked_labels(y), return_inverse=True)
        require_memory(
            48 * len(codes) * len(self.classes_),
            f"A fit of {len(codes):,} rows to {len(self.classes_):,} classes",
            "If y is a quantity, use MultiscaleRegressor.",
        )
        return (codes[:, None] == np.arange(len(self.classes_))).astype(float)

    def _adopt(self, encoder: Encoder) -> None:
        assert encoder.classes is not None
        self.classes_ = encoder.classes

    def _calibrate(self, truth: np.ndarray, held_out: np.ndarray) -> None:
        self._temperature, self._knee = fit_temperature(held_out, truth)
        hits = held_out.argmax(axis=1) == truth.argmax(axis=1)
        self._leave_one_out = {"accuracy": float(hits.mean())}

    def _facts(self) -> dict[str, Any]:
        return {
            "target_names": self._target_names,
            "classes": labels_to_json(self.classes_),
            "temperature": self._temperature,
            "knee": self._knee,
            "leave_one_out": self._leave_one_out,
        }

    def _restore(self, facts: dict[str, Any]) -> None:
        self._target_names = facts["target_names"]
        self._temperature, self._knee = facts["temperature"], facts["knee"]
        self.classes_ = labels_from_json(facts["classes"])
        self._leave_one_out = facts["leave_one_out"]
