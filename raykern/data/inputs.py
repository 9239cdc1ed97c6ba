"""The columns that a model takes, and users' X as its coordinates."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from raykern.columns import cells
from raykern.columns.checks import require_finite
from raykern.columns.few_rows import coordinates_of_few
from raykern.columns.schema import Schema
from raykern.data.embedding import Embedding
from raykern.data.images import ImageStage, as_rows
from raykern.files.frames import as_table, rows_as_table, target_names
from raykern.files.json_value import Json
from raykern.files.table import Table, listing


@dataclass(frozen=True)
class Inputs:
    owner: str  # the public class, by which the model is saved and named in errors
    count: int
    names: list[str] | None = None
    schema: Schema | None = None  # if they came as a table
    embedding: Embedding | ImageStage | None = None  # if they came sparse and wide, or as images

    @staticmethod
    def of_array(owner: str, X: Any, named: Any = None) -> tuple["Inputs", np.ndarray]:
        """`named` has the columns' names, if X was copied from it."""
        rows = _numbers(X, names := target_names(X if named is None else named))
        return Inputs(owner, rows.shape[1], names), rows

    @staticmethod
    def of_schema(owner: str, schema: Schema) -> "Inputs":
        names = [column.name for column in schema.columns]
        return Inputs(owner, len(names), names if schema.named else None, schema)

    @property
    def is_plain(self) -> bool:
        """Whether complete rows of numbers are their own coordinates."""
        return self.embedding is None and (self.schema is None or self.schema.is_plain)

    def rows(self, X: Any, *spare: Sequence[str]) -> np.ndarray:
        """A table goes by name, if it and the model have names. Or else it goes by position, and
        while it has too many columns, without each group of `spare` ones."""
        if isinstance(stage := self.embedding, Embedding):
            rows = sparse_rows(X) if issparse(X) else csr_array(self._dense_rows(X, spare))
            return stage(self._of_width(rows))
        X = sparse_rows(X).toarray() if issparse(X) else X
        if stage is None:
            return self._dense_rows(X, spare)
        return stage(self._dense_rows(as_rows(X, stage.shape), spare))

    def _dense_rows(self, X: Any, spare: Sequence[Sequence[str]]) -> np.ndarray:
        if self.schema is not None and (few := coordinates_of_few(self.schema, X)) is not None:
            return few
        if (table := as_table(X)) is not None:
            return self._table_rows(table, spare)
        if self.schema is not None and not self.is_plain:
            ignored = [j for j, c in enumerate(self.schema.columns) if c.kind == "ignored"]
            require_finite_array(X, ignored)
            return self.schema(rows_as_table(X, "X"))
        if self.names is not None:
            warnings.warn(
                f"X does not have valid feature names, but {self.owner} was fitted with feature "
                "names",
                stacklevel=5,
            )
        return self._of_width(_numbers(X, self.names))

    def _of_width(self, rows: Any) -> Any:
        if rows.shape[1] != self.count:
            raise ValueError(  # scikit-learn's checks expect these words
                f"X has {rows.shape[1]} features, but {self.owner} is expecting {self.count} "
                "features as input."
            )
        return rows

    def _table_rows(self, table: Table, spare: Sequence[Sequence[str]]) -> np.ndarray:
        if self.names is not None and table.named:
            return (
                self.schema(table)
                if self.schema
                else cells.matrix(table, table.find_all(self.names))
            )
        table = self.by_position(table, spare)
        return self.schema(table) if self.schema else cells.matrix(table, table.names)

    def by_position(self, table: Table, spare: Sequence[Sequence[str]]) -> Table:
        whole = table
        for names in spare:
            if len(table.names) > self.count:
                left_out = set(map(table.lookup, names))
                table = table.select([name for name in table.names if name not in left_out])
        if len(whole.names) > len(table.names) != self.count:  # so the error says what it counted
            dropped = listing([name for name in whole.names if name not in table.names])
            table = replace(table, source=f"{table.source}, without {dropped},")
        table.by_position(self.count)
        return table

    def coordinates_of(self, positions: Sequence[int]) -> np.ndarray:
        bounds = np.cumsum([0, *(self.schema.widths if self.schema else [1] * self.count)])
        return np.array([k for j in positions for k in range(bounds[j], bounds[j + 1])], int)

    def narrowed(self, positions: Sequence[int]) -> "Inputs":
        """Some of the columns. In messages, those without names keep their old positions."""
        names = [self.names[j] if self.names else str(j) for j in positions]
        schema = self.schema and Schema(tuple(self.schema.columns[j] for j in positions), True)
        return Inputs(self.owner, len(names), names, schema)

    @property
    def owners(self) -> np.ndarray:
        """The column of each coordinate."""
        return np.repeat(np.arange(self.count), self.schema.widths if self.schema else 1)

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names else str(column)

    def shown(self, column: int, value: float) -> str:
        is_date = self.schema and self.schema.columns[column].kind == "date"
        return str(np.datetime64(round(value), "D")) if is_date else f"{value:.6g}"

    def record_on(self, estimator: Any) -> None:
        """Set scikit-learn's attributes."""
        estimator.n_features_in_ = self.count
        vars(estimator).pop("feature_names_in_", None)
        if self.names is not None:
            estimator.feature_names_in_ = np.array(self.names, object)

    def to_json(self) -> Json:
        schema = self.schema and self.schema.to_json()
        return {"n_features": self.count, "feature_names": self.names, "schema": schema}

    @staticmethod
    def from_json(owner: str, saved: Json) -> "Inputs":
        schema = Schema.from_json(saved["schema"]) if saved.get("schema") else None
        return Inputs(owner, saved["n_features"], saved["feature_names"], schema)


def require_finite_array(X: Any, ignored: Sequence[int]) -> None:
    """NaN in an array is more often a fault than meant, even where it is read as a table."""
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind == "f":
        skipped = np.isin(np.arange(X.shape[1]), ignored)
        require_finite(np.where(skipped, 0, X) if skipped.any() else X, "X")


def sparse_rows(X: Any) -> csr_array:
    """A finite copy, with one entry for each cell."""
    from sklearn.utils.validation import check_array

    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows and columns; its shape is {X.shape}.")
    rows = csr_array(check_array(X, "csr", ensure_all_finite=False, copy=True, input_name="X"))
    rows.sum_duplicates()
    if not (finite := np.isfinite(rows.data)).all():
        at = int(finite.argmin())
        raise ValueError(
            f"X holds {'NaN' if np.isnan(rows.data[at]) else 'infinity'} at row "
            f"{np.searchsorted(rows.indptr, at, 'right') - 1}, column {rows.indices[at]}. "
            "Fill or drop such values first."
        )
    return rows


def public_class(estimator: object) -> type:
    """A user's subclass goes by the class of ours that it extends."""
    return next(c for c in type(estimator).__mro__ if c.__module__.startswith("raykern."))


def public_name(estimator: object) -> str:
    return public_class(estimator).__name__


@contextmanager
def numbers_only(remedy: str) -> Iterator[None]:
    """Add a remedy to NumPy's complaint of text among numbers."""
    try:
        yield
    except ValueError as error:
        if "string" not in str(error):
            raise
        raise ValueError(f"{str(error).rstrip('.')}. {remedy}") from None


def _numbers(X: Any, names: list[str] | None) -> np.ndarray:
    """X (n, d) in its own numeric dtype."""
    is_sound = type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf"
    rows = X if is_sound else _converted(X)
    require_finite(rows, "X", names if len(names or ()) == rows.shape[1] else None)
    return rows


def _converted(X: Any) -> np.ndarray:
    from sklearn.utils.validation import check_array

    with numbers_only("Regressors, classifiers and samplers take text in a pandas or Arrow table."):
        rows = check_array(X, ensure_all_finite=False, input_name="X")
        if rows.dtype.kind not in "biuf":
            rows = check_array(rows, dtype=np.float64, ensure_all_finite=False)
    return rows
