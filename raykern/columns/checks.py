"""Checks of the arrays and options that users pass."""

import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def as_rows(values: ArrayLike, name: str) -> np.ndarray:
    """A finite, row-major float64 matrix with at least one row and one column."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("it holds complex numbers")
        rows = np.asarray(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a table of real numbers: {error}") from error
    if rows.ndim != 2:
        raise ValueError(
            f"{name} must have two dimensions, rows and columns; its shape is {rows.shape}. "
            f"For a single column, use {name}.reshape(-1, 1)."
        )
    if rows.size == 0:
        raise ValueError(f"{name} has no {'columns' if len(rows) else 'rows'}.")
    require_finite(rows, name)
    return rows


def as_columns(values: ArrayLike, name: str, n_rows: int) -> np.ndarray:
    """As `as_rows`, where a vector is one column, and there must be `n_rows` rows."""
    rows = as_rows(np.reshape(values, (-1, 1)) if np.ndim(values) == 1 else values, name)
    if len(rows) != n_rows:
        raise ValueError(f"X has {n_rows} rows and {name} has {len(rows)}; they must agree.")
    return rows


def require_finite(rows: np.ndarray, name: str, columns: Sequence[str] | None = None) -> None:
    """Raise for the first NaN or infinity of a matrix, naming its row and column."""
    if rows.dtype.kind != "f":
        return
    step = (4 << 20) // rows.shape[1] + 1  # a mask of all the rows would be large
    for start in range(0, len(rows), step):
        finite = np.isfinite(rows[start : start + step])
        if not finite.all():
            row, column = np.argwhere(~finite)[0].tolist()
            what = "NaN" if np.isnan(rows[start + row, column]) else "infinity"
            label = column if columns is None else repr(str(columns[column]))
            raise ValueError(
                f"{name} holds {what} at row {start + row}, column {label}. "
                "Fill or drop such values first."
            )


def require_same_columns(X: np.ndarray, Y: np.ndarray) -> None:
    if X.shape[1] != Y.shape[1]:
        raise ValueError(f"X has {X.shape[1]} columns and Y has {Y.shape[1]}; they must agree.")


def as_clouds(X: ArrayLike, Y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The rows of two tables in the same space."""
    source, target = as_rows(X, "X"), as_rows(Y, "Y")
    require_same_columns(source, target)
    warn_of_order(getattr(X, "columns", ()), getattr(Y, "columns", ()))
    return source, target


def warn_of_order(of_X: Iterable[object], of_Y: Iterable[object]) -> None:
    first, second = list(map(str, of_X)), list(map(str, of_Y))
    if first != second and set(first) == set(second):
        warnings.warn(
            "X and Y have the same column names in different orders, but columns are paired by "
            "position. Pass Y[X.columns] to pair them by name.",
            stacklevel=4,
        )


def require_width(rows: np.ndarray, name: str, width: int) -> np.ndarray:
    if rows.shape[1] != width:
        raise ValueError(f"{name} has {rows.shape[1]} columns, and the model takes {width}.")
    return rows


def require_option(
    name: str,
    value: object,
    words: Sequence[str | None] = (),
    *,
    count_from: int | None = None,
    number_from: float | None = None,
) -> None:
    """Raise unless the value is one of the words, or a whole or real number from a bound up."""
    if (value is None or isinstance(value, str)) and value in words:
        return
    allowed = [repr(word) for word in words]
    for bound, kind, noun in (count_from, Integral, "whole number"), (number_from, Real, "number"):
        if bound is not None:
            if isinstance(value, kind) and not isinstance(value, bool):
                number: Any = value
                if bound <= number < np.inf:
                    return
            allowed.append(f"a {noun} of at least {bound}")
    raise ValueError(f"{name} must be {' or '.join(allowed)}; got {value!r}.")


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def draw_seed(random_state: object) -> int:
    """One seed for a whole fit. None draws from the system, not from NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    raise ValueError(
        "random_state must be None, a whole number of at least 0, or a NumPy generator; "
        f"got {random_state!r}."
    )


def checked_numbers(name: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (ValueError, TypeError, OverflowError):
        values = np.array(np.nan)
    if np.isnan(values).any() or np.asarray(given).dtype == bool:
        raise ValueError(f"{name} takes numbers, and no missing value; got {given!r:.60}.")
    return values


def checked_levels(name: str, given: Any) -> tuple[float, ...]:
    """Of quantiles: one, or a list."""
    levels = checked_numbers(name, given)
    if levels.ndim > 1 or not levels.size or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"{name} takes levels between 0 and 1, such as 0.05, 0.5 and 0.95; got {given!r:.60}."
        )
    return tuple(levels.ravel().tolist())
