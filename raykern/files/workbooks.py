"""Excel workbooks."""

import io
import warnings
from datetime import datetime
from typing import IO, Any

import pyarrow as pa

from raykern.files import limits
from raykern.files.compression import DAMAGE
from raykern.files.grid import blank_notes, is_blank, tidy, with_na_values
from raykern.files.numerals import plain_numerals
from raykern.files.table import ReadOptions, Table, listing, plain_name
from raykern.files.table_start import table_start

MOST_ROWS = (1 << 20) - 1  # Excel's limit, less the header
Lines = list[tuple[int, list[str]]]  # the rows that are not blank, with their numbers


def read_workbook(content: bytes, source: str, options: ReadOptions) -> Table:
    """Cells become text, as a CSV file's are. A formula gives the value that was last saved."""
    title, lines, typed = _chosen_sheet(content, source, options.sheet)
    width = max(len(cells) for _, cells in lines)
    limits.require_shape(source, len(lines), width, limits.MOST_PYTHON_CELLS)
    rows = [cells + [""] * (width - len(cells)) for _, cells in lines]
    start = table_start(rows[:100], source, options.header)
    at, names = start.row, start.names
    first = at + (names is not None)
    data = tidy([pa.chunked_array([cells]) for cells in zip(*rows[first:])], names, source)
    numbers = [number for number, _ in lines[first:]]
    above = lines[first - 1][0] if first else 0
    blank = sorted(set(range(above + 1, lines[-1][0])).difference(numbers))
    data = with_na_values(data, options.na_values)
    data = plain_numerals(data, source, ",", "." if typed else options.decimal)
    notes = start.notes(source, f"row {lines[at][0]}") + blank_notes(source, "row", blank)
    named = names is not None
    return Table(data, source, lambda row: f"sheet {title!r}, row {numbers[row]}", named, notes)


def _chosen_sheet(content: bytes, source: str, wanted: str | None) -> tuple[str, Lines, bool]:
    """Also whether it has true fractions, which fix the decimal mark of its text as a point."""
    from openpyxl import load_workbook

    sheets = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for sheet in book.worksheets:
                named = wanted is not None and plain_name(wanted) == plain_name(sheet.title)
                if named or (wanted is None and sheet.sheet_state == "visible"):
                    sheet.reset_dimensions()  # some programs state too small a range
                    sheets[sheet.title] = _values(sheet, source)
    except limits.LimitError:
        raise
    except (*DAMAGE, LookupError, SyntaxError, TypeError, AttributeError) as error:
        raise ValueError(f"{source} cannot be read as an Excel workbook: {error}") from None
    if wanted is not None and not sheets:
        raise ValueError(f"{source} has no sheet {wanted!r}. It has {listing(book.sheetnames)}.")
    filled = {title: lines for title, rows in sheets.items() if (lines := _lines(rows))}
    if not filled:
        raise ValueError(f"{source} is empty.")
    if len(filled) > 1:
        raise ValueError(f"{source} has the sheets {listing(list(filled))}. Choose with --sheet.")
    title, lines = filled.popitem()
    typed = any(isinstance(value, float) for row in sheets[title] for value in row)
    return title, lines, typed


def _values(sheet: Any, source: str) -> list[tuple]:
    """One cell far to the right or far down is padded with as many empty ones."""
    rows, count = list[tuple](), 0
    for row in sheet.values:
        rows.append(row)
        if len(rows) > MOST_ROWS + 1:
            raise ValueError("it has more rows than a sheet can hold")
        limits.require_shape(source, count := count + len(row), 1, limits.MOST_PYTHON_CELLS)
    return rows


def _lines(rows: list[tuple]) -> Lines:
    text = (["" if value is None else str(value) for value in row] for row in rows)
    return [(number, cells) for number, cells in enumerate(text, 1) if not is_blank(cells)]


def write_workbook(table: pa.Table, file: IO[bytes]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) > MOST_ROWS:
        raise ValueError(f"A sheet holds {MOST_ROWS:,} rows, not {len(table):,}. Write Parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object) -> object:
        if isinstance(value, datetime) and value.tzinfo:
            value = value.isoformat()
        long = isinstance(value, int) and abs(value) >= 10**15  # Excel would round it
        if not (long or isinstance(value, str | bytes | list | dict)):
            return value
        text = ILLEGAL_CHARACTERS_RE.sub(lambda match: repr(match[0])[1:-1], str(value))
        written = WriteOnlyCell(sheet, text)
        written.data_type = "s"  # never a formula or an error
        return written

    sheet.append(list(map(cell, table.column_names)))
    for batch in table.to_batches(1 << 14):
        for row in zip(*(column.to_pylist() for column in batch.columns)):
            sheet.append(list(map(cell, row)))
    book.save(file)
