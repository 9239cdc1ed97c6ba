"""What is predicted, and how the user's y becomes the columns that are fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns import cells
from raykern.columns.checks import require_finite
from raykern.columns.target_values import (
    indicators,
    labels_from_json,
    labels_to_json,
    target_matrix,
)
from raykern.columns.targets import missing_values
from raykern.data.inputs import numbers_only
from raykern.files.json_value import Json
from raykern.files.table import Table
from raykern.parallel.machine import require_memory


@dataclass(frozen=True)
class Target:
    names: list[str] | None = None
    classes: np.ndarray | None = None  # the sorted labels, whose indicators are fitted
    flat: bool = False  # whether y was a vector of numbers

    @staticmethod
    def of(
        y: Any, names: list[str] | None, labels: bool, allow_missing: bool = False
    ) -> tuple["Target", np.ndarray]:
        """Also y as the columns (n, t)."""
        if labels:
            target = Target(names, np.unique(y := checked_labels(y)))
            return target, target.encode(y)
        return Target(names, None, np.asarray(y).ndim == 1), numeric_targets(y, allow_missing)

    def encode(self, y: ArrayLike, allow_missing: bool = False) -> np.ndarray:
        if self.classes is None:
            return numeric_targets(y, allow_missing)
        labels, count = checked_labels(y), len(self.classes)
        require_memory(
            48 * len(labels) * count,
            f"A fit of {len(labels):,} rows to {count:,} classes",
            "If y is a quantity, use MultiscaleRegressor.",
        )
        return indicators(labels, self.classes)

    def in_table(self, table: Table) -> np.ndarray:
        assert self.names is not None
        if self.classes is None:
            return target_matrix(table, self.names)
        return indicators(cells.typed_labels(table, self.names[0]), self.classes)

    def of_columns(self, columns: list[int]) -> "Target":
        """In messages, those without names keep their old positions."""
        return Target(list(map(self.label, columns)))

    def label(self, column: int) -> str:
        return self.names[column] if self.names else str(column)

    def shaped(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0] if self.flat else values

    def as_columns(
        self, answers: dict[str, np.ndarray], levels: Sequence[float] = ()
    ) -> dict[str, np.ndarray]:
        """`prediction`, or `prediction_NAME` for each target, then `probability_CLASS` if asked.
        `levels` are those of the quantiles."""
        columns: dict[str, np.ndarray] = {}
        for key, values in answers.items():
            if key == "probabilities" and self.classes is not None:
                columns |= {f"probability_{c}": v for c, v in zip(self.classes, values.T)}
            elif key in ("samples", "quantiles"):
                labels = levels if key == "quantiles" else range(values.shape[-1])
                columns |= self._labelled(key.removesuffix("s"), values, labels)
            elif values.size == len(values):
                columns[key.removesuffix("s")] = values.ravel()
            else:
                names = self.names or range(values.shape[1])
                columns |= {f"{key.removesuffix('s')}_{n}": v for n, v in zip(names, values.T)}
        return columns

    def _labelled(
        self, stem: str, values: np.ndarray, labels: Sequence[float]
    ) -> dict[str, np.ndarray]:
        """STEM_LABEL, or STEM_NAME_LABEL for each target. The labels are of the last axis."""
        values = values.reshape(len(values), -1, len(labels))
        names = [
            f"_{name}" * (values.shape[1] > 1) for name in self.names or range(values.shape[1])
        ]
        return {
            f"{stem}{name}_{label}": values[:, t, k]
            for t, name in enumerate(names)
            for k, label in enumerate(labels)
        }

    def to_json(self) -> Json:
        classes = {} if self.classes is None else {"classes": labels_to_json(self.classes)}
        return {"target_names": self.names, "flat": self.flat} | classes

    @staticmethod
    def from_json(facts: Json) -> "Target":
        classes = labels_from_json(facts["classes"]) if "classes" in facts else None
        return Target(facts["target_names"], classes, facts.get("flat", False))


def numeric_targets(y: ArrayLike, allow_missing: bool = False) -> np.ndarray:
    """(n, t). With `allow_missing`, several targets may hold NaN."""
    from sklearn.utils.validation import check_array

    with numbers_only("If y holds labels, use MultiscaleClassifier."):
        values = check_array(
            y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name="y"
        )
    targets = values.reshape(len(values), -1)
    is_partial = allow_missing and targets.shape[1] > 1 and np.isnan(targets).any()
    require_finite(np.where(np.isnan(targets), 0, targets) if is_partial else targets, "y")
    return targets


def checked_labels(y: ArrayLike) -> np.ndarray:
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
