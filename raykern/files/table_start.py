"""Where a table starts in a grid of text cells, and whether it starts with a header."""

import re
from collections import Counter
from dataclasses import dataclass

from raykern.files.grid import PADDING, is_blank

_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")


@dataclass(frozen=True)
class TableStart:
    row: int  # among those that are not blank; any above it are a title
    names: list[str] | None  # None if that row is data
    is_doubtful: bool = False  # whether the row could as well be the other of the two

    def notes(self, source: str, place: str) -> tuple[str, ...]:
        """What the user should hear of it. `place` is the row's line, as the file counts it."""
        notes = []
        if self.row:
            notes.append(f"{source}: the table starts at {place}; what is above was skipped.")
        if self.is_doubtful and self.names is None:
            notes.append(
                f"{source} has no header, so its columns are numbered from 0. If {place} names "
                "them, give --header yes."
            )
        elif self.is_doubtful:
            notes.append(
                f"{source}: {place} is taken for the header, though it has numbers as the rows "
                "do. If it is data, give --header no."
            )
        return tuple(notes)


def table_start(rows: list[list[str]], source: str, header: str | None) -> TableStart:
    """From the first rows that are not blank. `header` is "yes" or "no", if the user said."""
    if not rows:
        raise ValueError(f"{source} is empty.")
    if header == "no":
        return TableStart(0, None)
    rows = [[cell.strip(PADDING) for cell in row] for row in rows]
    at = _below_titles(rows)
    first, rest = rows[at], rows[at + 1 :]
    given = [cell for cell in first if cell]
    is_count = len(given) > 1 and given == [str(i) for i in range(len(given))]  # as pandas writes
    is_numbers = all(map(_NUMBER.fullmatch, given)) and not is_count
    if is_numbers and at and (header is None or sum(map(bool, rows[at - 1])) > 1):
        # The row above the numbers is their header, so it is the numbers that misfit.
        return TableStart(at - 1, rows[at - 1])
    columns = list(zip(*(row for row in rest if len(row) == len(first) and row != first)))
    is_doubtful = header is None and (is_numbers or (not is_count and _fits(first, columns)))
    if is_doubtful and (is_numbers or _has_recurring_word(first, columns)):
        return TableStart(at, None, is_doubtful)
    if not rest:
        remedy = " If that line is data, give --header no." * (header is None)
        raise ValueError(f"{source} has a header but no rows.{remedy}")
    return TableStart(at, first, is_doubtful)


def _below_titles(rows: list[list[str]]) -> int:
    """A title is a row with far fewer cells than the fullest, or one that splits differently."""
    filled = [sum(not is_blank([cell]) for cell in row) for row in rows]
    width, most = Counter(map(len, rows[::-1])).most_common(1)[0][0], max(filled)
    for at, row in enumerate(rows):
        least = max(most // 2 + (most > 2), min(most, 2) if row[0] else 1)
        if filled[at] >= least and (len(row) == width or filled[at] == most):
            return at
    return 0


def _fits(row: list[str], columns: list[tuple[str, ...]]) -> bool:
    """Whether it has numbers, and no word above a column of them."""
    has_number = False
    for cell, below in zip(row, columns):
        if _NUMBER.fullmatch(cell):
            has_number = True
        elif cell and 2 * sum(bool(_NUMBER.fullmatch(value)) for value in below) > len(below):
            return False
    return has_number


def _has_recurring_word(row: list[str], columns: list[tuple[str, ...]]) -> bool:
    """A column's name is seldom one of its values."""
    return any(
        cell and not _NUMBER.fullmatch(cell) and cell in below for cell, below in zip(row, columns)
    )
