"""The model of boosted trees. It is only ever a member of an `Average`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax

from raykern.columns.weights import Weighing
from raykern.files.json_value import Json
from raykern.models.forest import Forest
from raykern.models.model import Answers, Leaf, Lender, Outputs
from raykern.multiscale.saving import Writer
from raykern.store.arrays import Arrays


@dataclass(frozen=True)
class TreeModel:
    forest: Forest
    is_classifier: bool  # whose outputs are logits: one for two classes, and else one for each
    is_poisson: bool = False  # whose output is the mean's logarithm

    is_smooth, updatable, distributions = False, None, ()

    @property
    def n_targets(self) -> int:
        return max(len(self.forest.offset), 2 * self.is_classifier)

    @property
    def scores(self) -> Json:
        return {}

    def lacks(self, wanted: Outputs) -> str | None:
        others = replace(wanted, probabilities=wanted.probabilities and not self.is_classifier)
        return next(iter(others.in_words()), None)

    def predict(self, rows: np.ndarray, wanted: Outputs) -> Answers:
        values = self.scores_of(self.forest(rows))
        return {"predictions": values} | (
            {"probabilities": np.exp(values)} if wanted.probabilities else {}
        )

    def scores_of(self, outputs: np.ndarray) -> np.ndarray:
        """Predictions, or the logarithms of the classes' probabilities."""
        if not self.is_classifier:
            return np.exp(outputs) if self.is_poisson else outputs
        logits = np.hstack([0 * outputs, outputs]) if outputs.shape[1] == 1 else outputs
        return log_softmax(logits, axis=1)

    def attributes(self, weighing: Weighing) -> dict[str, object]:
        return {}

    def leaves(self) -> list[Leaf]:
        return []

    def lent(self, lend: Lender) -> "TreeModel":
        return self

    def save(self, folder: Writer, name: str) -> Json:
        folder.write(f"{name}-trees", self.forest.to_arrays())
        sizes = {"n_trees": len(self.forest.roots), "is_classifier": self.is_classifier}
        return {"kind": "trees", "files": name, "is_poisson": self.is_poisson} | sizes

    @staticmethod
    def restored(arrays: Arrays, saved: Json) -> "TreeModel":
        return TreeModel(Forest(**arrays), saved["is_classifier"], saved.get("is_poisson", False))
