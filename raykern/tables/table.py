"""A user's table, with the means to find its columns and to point at its rows."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches

import pyarrow as pa


@dataclass(frozen=True)
class ReadOptions:
    """How to read a text file. None is worked out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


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

    def __len__(self) -> int:
        return self.data.num_rows

    @property
    def names(self) -> list[str]:
        return self.data.column_names

    def lookup(self, name: str) -> str | None:
        """The column of that name, or the only one that differs from it in case or spacing."""
        if self.data.schema.get_field_index(name) >= 0:
            return name
        if not self.named and re.fullmatch(r"-\d+", name) and -int(name) <= len(self.names):
            return self.names[int(name)]
        alike = [own for own in self.names if plain_name(own) == plain_name(name)]
        return alike[0] if len(alike) == 1 else None

    def find(self, name: str) -> str:
        found = self.lookup(name)
        if found is None:
            close = get_close_matches(name, self.names, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(self.names)}."
            raise ValueError(f"{self.source} has no column {name!r}. {hint}")
        return found

    def column(self, name: str) -> pa.ChunkedArray:
        return self.data[self.find(name)]

    def fault(self, name: str, row: int, problem: str) -> ValueError:
        return ValueError(f"{self.source}, {self.where(row)}, column {name!r}: {problem}")


def plain_name(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name).strip().casefold()


def listing(names: list[str], most: int = 12) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest
