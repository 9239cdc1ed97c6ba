"""Users' X and y as checked arrays."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from raykern.kernels.checks import require_finite


def feature_rows(estimator: BaseEstimator, X: Any, *, reset: bool) -> np.ndarray:
    """X (n, d) in its own numeric dtype. `reset` records its columns; otherwise they must match."""
    rows = validate_data(estimator, X, reset=reset, dtype="numeric", ensure_all_finite=False)
    if rows.dtype.kind not in "biuf":
        rows = check_array(rows, dtype=np.float64, ensure_all_finite=False)
    require_finite(rows, "X", getattr(estimator, "feature_names_in_", None))
    return rows


def require_target(estimator: BaseEstimator, y: Any) -> None:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )


def target_names(y: Any) -> list[str] | None:
    """The names that a pandas or Arrow target carries."""
    names = getattr(y, "column_names", getattr(y, "columns", [getattr(y, "name", None)]))
    return list(names) if all(isinstance(name, str) for name in names) else None
