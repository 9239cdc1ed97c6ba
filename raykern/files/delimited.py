"""CSV and its kin: find the delimiter and the header, and read every cell as text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from raykern.files import limits
from raykern.files.encodings import to_utf8
from raykern.files.grid import blank_notes, is_blank, tidy, with_na_values
from raykern.files.numerals import plain_numerals
from raykern.files.table import ReadOptions, Table
from raykern.files.table_start import table_start

DELIMITERS = "\t;,|"  # a tie goes to the earlier: "1,5;2,5" has semicolons and decimal commas


def read_delimited(content: bytes, source: str, options: ReadOptions) -> Table:
    limits.require_short_lines(source, content)
    content, notes = to_utf8(content, source, options.encoding)
    csv.field_size_limit(max(csv.field_size_limit(), limits.LONGEST_CELL))
    if b"\r" in content:
        content = re.sub(rb"\r+\n?", b"\n", content)
    delimiter = "\t" if options.delimiter in ("\\t", "tab") else options.delimiter
    if declared := re.match(rb'"?sep=(.)"?\n', content):  # Excel's hint; its line stays, empty
        delimiter = delimiter or declared[1].decode("latin-1")
        content = content[declared.end() - 1 :]
    delimiter = delimiter or max(DELIMITERS, key=lambda mark: _fitness(content, mark))
    if len(delimiter.encode()) != 1 or delimiter in '"\n\r':
        raise ValueError(f"--delimiter must be one character; got {delimiter!r}.")
    if f'{delimiter} "'.encode() in content[: 1 << 16]:  # Arrow sees quotes only at a cell's start
        content = _respaced(content, delimiter)

    head = []
    for record in islice(_records(content, delimiter), 100):
        limits.require_shape(source, 1, len(record[1]))
        head.append(record)
    start = table_start([cells for _, cells in head], source, options.header)
    at, names = start.row, start.names
    first = at + (names is not None)
    first_line, width = head[first][0], len(head[at][1])
    body = content.split(b"\n", first_line - 1)[-1]
    cells = _parse(body, delimiter, width)
    cells = cells or _parse_slowly(body, delimiter, width, first_line, source)
    data = tidy(cells, names, source)
    notes += start.notes(source, f"line {head[at][0]}")
    # Empty lines at the end stand for no row. Before them, a line for each row leaves none blank.
    above = head[first - 1][0] if first else int(bool(declared))
    if (trimmed := content.rstrip(b"\n")).count(b"\n") + 1 > above + len(data):
        blank = [line for line, row in _rows(trimmed, delimiter) if line > above and is_blank(row)]
        notes += blank_notes(source, "line", blank)

    def where(row: int) -> str:
        line, _ = next(islice(_records(body, delimiter), row, None))
        return f"line {first_line - 1 + line}"

    data = with_na_values(data, options.na_values)
    data = plain_numerals(data, source, delimiter, options.decimal)
    return Table(data, source, where, names is not None, tuple(notes))


def _reader(content: bytes, delimiter: str) -> Any:
    text = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    return csv.reader(text, delimiter=delimiter, skipinitialspace=True)


def _records(content: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the line on which it starts."""
    return ((line, cells) for line, cells in _rows(content, delimiter) if not is_blank(cells))


def _rows(content: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader, line = _reader(content, delimiter), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"{limits.cell_too_long(f'Line {line}')} Is a quote left open?") from None


def _respaced(content: bytes, delimiter: str) -> bytes:
    writer = csv.writer(out := io.StringIO(), delimiter=delimiter, lineterminator="\n")
    try:
        writer.writerows(_reader(content, delimiter))
    except csv.Error:  # `_records` will say where
        return content
    return out.getvalue().encode()


def _fitness(content: bytes, delimiter: str) -> tuple[int, bool]:
    """How many of the first rows split alike. A single column wins only if nothing splits."""
    try:
        start = content[: content.find(b"\n", limits.LONGEST_CELL) + 1 or None]
        widths = [len(cells) for _, cells in islice(_records(start, delimiter), 100)]
    except ValueError:
        return -1, False
    width, count = Counter(widths).most_common(1)[0] if widths else (0, 0)
    return (count, False) if width > 1 else (0, len(set(widths)) == 1)


def _parse(body: bytes, delimiter: str, width: int) -> list[pa.ChunkedArray] | None:
    """The columns, or None if some row has another width."""
    names = [str(i) for i in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body + b"\n"),
            arrow_csv.ReadOptions(column_names=names, block_size=16 << 20),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    # An unclosed quote in the last column swallows the rest of the file.
    return None if body.count(b'"') % 2 else table.columns


def _parse_slowly(
    body: bytes, delimiter: str, width: int, first_line: int, source: str
) -> list[pa.ChunkedArray]:
    """Allow blank rows and spare delimiters, and name the line of any other misfit."""
    rows, unpaired = [], body.count(b'"') % 2
    for line, cells in _records(body, delimiter):
        place = f"{source}, line {first_line - 1 + line}"
        if unpaired and "\n" in cells[-1]:
            raise ValueError(f"{place}: a quote is opened and never closed.")
        if len(cells) < width or not is_blank(cells[width:]):
            raise ValueError(
                f"{place}: {len(cells)} cells where the table has {width} columns. Mend or remove "
                f"that line; if the delimiter is not {delimiter!r}, give --delimiter."
            )
        rows.append(cells[:width])
    return [pa.chunked_array([column], pa.string()) for column in np.array(rows, object).T]
