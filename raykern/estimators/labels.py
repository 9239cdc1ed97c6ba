"""Class labels of any type: their checks, and their form in a manifest."""

from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from raykern.estimators.inputs import missing_values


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
