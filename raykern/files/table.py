"""A user's table, with the means to find its columns and to point at its rows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import TypeVar

import numpy as np
import pyarrow as pa

DATE_ORDERS = ("dmy", "mdy", "ymd")
Item = TypeVar("Item")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. None is worked out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    totals: str | None = None  # "keep", to look for no rows of totals
    na_values: str | None = None  # further words for a missing value, with commas
    header: str | None = None  # "yes" or "no": whether the first row names the columns
    levels: frozenset[str] = frozenset()  # words that a model knows as data, and so mark no total

    def __post_init__(self) -> None:
        if self.header not in (None, "yes", "no"):
            raise ValueError(f"--header must be yes or no; got {self.header!r}.")
        if self.totals not in (None, "drop", "keep"):
            raise ValueError(f"--totals must be drop or keep; got {self.totals!r}.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise ValueError(
                f"--date-order must be {' or '.join(DATE_ORDERS)}; got {self.date_order!r}."
            )


class OptionNeededError(ValueError):
    """Bad input that an option would settle. A request to a server has none, and gets `plain`."""

    def __init__(self, plain: str, remedy: str):
        super().__init__(plain, remedy)
        self.plain, self.remedy = plain, remedy

    def __str__(self) -> str:
        return f"{self.plain} {self.remedy}"


def row_number(row: int) -> str:
    return f"row {row}"


@dataclass(frozen=True)
class Table:
    """Cells of a text file stay text: what they mean is for whoever uses the column to say."""

    data: pa.Table
    source: str
    where: Callable[[int], str] = row_number
    named: bool = True  # False if the columns have only positions
    notes: tuple[str, ...] = ()  # guesses that the user should hear of
    date_order: str | None = None  # of dates such as 01/02/2024, if the user gave it
    decimal: str | None = None  # the decimal mark, likewise
    row_shape: tuple[int, ...] = ()  # of the one array that was flattened into its first columns

    def __len__(self) -> int:
        return self.data.num_rows

    @property
    def names(self) -> list[str]:
        return self.data.column_names

    def lookup(self, name: str) -> str | None:
        if self.data.schema.get_field_index(name) >= 0:
            return name
        if not self.named and re.fullmatch(r"-\d+", name) and -int(name) <= len(self.names):
            return self.names[int(name)]
        return lookup(name, self.names)

    def find(self, name: str) -> str:
        spelled = self.lookup(name)
        if spelled is None:
            close = get_close_matches(name, self.names, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(self.names)}."
            raise ValueError(f"{self.source} has no column {name!r}. {hint}")
        return spelled

    def find_all(self, names: Sequence[str]) -> list[str]:
        """As `find`, and an error names every column that is absent."""
        spelled = {name: self.lookup(name) for name in names}
        if len(absent := [name for name in names if spelled[name] is None]) > 1:
            raise ValueError(
                f"{self.source} has no column {listing(absent)}. It has {listing(self.names)}."
            )
        return [spelled[name] or self.find(name) for name in names]

    def by_position(self, count: int) -> list[str]:
        if len(self.names) != count:
            raise OptionNeededError(
                f"The model takes {count} columns, by position, and {self.source} has "
                f"{len(self.names)}.",
                "Choose them, as --features does.",
            )
        return self.names

    def select(self, names: Sequence[str]) -> "Table":
        return replace(self, data=self.data.select(list(dict.fromkeys(map(self.find, names)))))

    def filter(self, kept: np.ndarray) -> "Table":
        """Some rows, which errors still name by their places in the whole."""
        if kept.all():
            return self
        rows = np.flatnonzero(kept)
        return replace(self, data=self.data.take(rows), where=lambda row: self.where(rows[row]))

    def column(self, name: str) -> pa.ChunkedArray:
        return self.data[self.find(name)]

    def beside(self, keep: Sequence[str], answers: dict[str, np.ndarray]) -> pa.Table:
        kept = {self.find(name): self.column(name) for name in keep}
        if clash := kept.keys() & answers.keys():
            raise ValueError(f"The column {clash.pop()!r} cannot be kept: an answer has that name.")
        return pa.table(kept | answers)

    def fault(self, name: str, row: int, problem: str) -> ValueError:
        return ValueError(f"{self.source}, {self.where(row)}, column {name!r}: {problem}")


def lookup(name: str, names: list[str]) -> str | None:
    """That name, or the only one that differs from it in case or spacing."""
    alike = [name] if name in names else [n for n in names if plain_name(n) == plain_name(name)]
    return alike[0] if len(alike) == 1 else None


def plain_name(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name).strip().casefold()


def listing(names: Sequence[Item], most: int = 12, shown: Callable[[Item], str] = repr) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(shown, names[:most])) + rest
