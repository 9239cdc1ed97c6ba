"""Users' X and y as checked arrays."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from raykern.columns import cells
from raykern.columns.checks import require_finite
from raykern.files.frames import as_table, is_gap, rows_as_table
from raykern.files.table import Table


@contextmanager
def numbers_only(remedy: str) -> Iterator[None]:
    """Add a remedy to NumPy's complaint of text among numbers."""
    try:
        yield
    except ValueError as error:
        if "string" not in str(error):
            raise
        raise ValueError(f"{str(error).rstrip('.')}. {remedy}") from None


def array_rows(estimator: BaseEstimator, X: Any, *, reset: bool) -> np.ndarray:
    """X (n, d) in its own numeric dtype. `reset` records its columns; otherwise they must match."""
    with numbers_only("Regressors, classifiers and samplers take text in a pandas or Arrow table."):
        rows = validate_data(estimator, X, reset=reset, dtype="numeric", ensure_all_finite=False)
        if rows.dtype.kind not in "biuf":
            rows = check_array(rows, dtype=np.float64, ensure_all_finite=False)
    require_finite(rows, "X", getattr(estimator, "feature_names_in_", None))
    return rows


def query_rows(estimator: Any, X: Any) -> np.ndarray:
    """A table or an array, in the coordinates that a fitted estimator works in."""
    table, schema = as_table(X), getattr(estimator, "_schema", None)
    if table is not None:
        return table_rows(estimator, table)
    if schema is None or schema.is_plain:
        return array_rows(estimator, X, reset=False)
    if isinstance(X, np.ndarray) and X.ndim == 2:
        require_finite(X, "X")
    return schema(rows_as_table(X, "X"))


def table_rows(estimator: Any, table: Table, aside: Sequence[str] = ()) -> np.ndarray:
    """By name if both the estimator and the table have names. Or else by position, without the
    targets and the columns set `aside`, if the table has more columns than were fitted."""
    names, schema = (
        getattr(estimator, "feature_names_in_", None),
        getattr(estimator, "_schema", None),
    )
    if names is not None and table.named:
        return schema(table) if schema else cells.matrix(table, table.find_all(names))
    for spare in fitted_targets(estimator), aside:
        if len(table.names) > estimator.n_features_in_:
            left_out = set(map(table.lookup, spare))
            table = table.select([name for name in table.names if name not in left_out])
    columns = table.by_position(estimator.n_features_in_)
    return schema(table) if schema else cells.matrix(table, columns)


def record_columns(estimator: Any, names: Sequence[str], named: bool) -> None:
    """Set scikit-learn's attributes for a table's columns."""
    estimator.n_features_in_ = len(names)
    vars(estimator).pop("feature_names_in_", None)
    if named:
        estimator.feature_names_in_ = np.array(names, dtype=object)


def fitted_targets(estimator: Any) -> list[str]:
    return (hasattr(estimator, "predict") and getattr(estimator, "_target_names", None)) or []


def require_target(estimator: BaseEstimator, y: Any) -> None:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )


def column_names(y: Any) -> list[str] | None:
    """The names that y is, as in `fit(table, "price")`."""
    names = [y] if isinstance(y, str) else y
    words = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return list(names) if words and names else None


def missing_values(values: np.ndarray) -> np.ndarray:
    if values.dtype == object:
        return np.frompyfunc(is_gap, 1, 1)(values).astype(bool)
    return np.isnan(values) if values.dtype.kind in "fmM" else np.zeros(values.shape, bool)


def count_left_out(n_rows: int, n_kept: int, source: str) -> None:
    if not n_kept:
        raise ValueError(f"No row of {source} has a target.")
    if n_kept < n_rows:
        message = f"Left out {n_rows - n_kept:,} of {n_rows:,} rows, which have no target."
        warnings.warn(message, stacklevel=2)
