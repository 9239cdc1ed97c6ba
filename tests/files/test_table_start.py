"""Whether a file's first row is its header."""

import openpyxl
import pytest

from raykern.files.reading import read_table
from raykern.files.table import ReadOptions

YEARS = ["2019,2020", "1,2", "3,4"]
RECURRING = ["kind,2020", "kind,2", "sort,4"]
WORDS = ["Bern,red", "Chur,blue", "Bern,red"]
UNIQUE = ["Bern,50", "Chur,60", "Sion,70"]


@pytest.fixture(params=["csv", "xlsx"])
def read(request, tmp_path):
    def read_lines(lines, **options):
        path = tmp_path / f"d.{request.param}"
        if request.param == "csv":
            path.write_text("\n".join(lines))
        else:
            book = openpyxl.Workbook()
            for line in lines:
                book.active.append(line.split(","))
            book.save(path)
        return read_table(str(path), ReadOptions(**options))

    return read_lines


def rows_of(table):
    return [",".join(row.values()) for row in table.data.to_pylist()]


@pytest.mark.parametrize("lines", [YEARS, RECURRING, WORDS, UNIQUE])
def test_the_option_settles_it_without_a_note(read, lines):
    table = read(lines, header="yes")
    assert (",".join(table.names), rows_of(table), table.notes) == (lines[0], lines[1:], ())
    table = read(lines, header="no")
    assert (table.named, rows_of(table), table.notes) == (False, lines, ())


@pytest.mark.parametrize(
    ("lines", "n_rows", "remedy"), [(YEARS, 3, "yes"), (RECURRING, 3, "yes"), (UNIQUE, 2, "no")]
)
def test_a_guess_that_may_be_wrong_names_the_option(read, lines, n_rows, remedy):
    table = read(lines)
    assert (len(table), f"give --header {remedy}." in table.notes[0]) == (n_rows, True)


@pytest.mark.parametrize("header", ["town,area", "0,1"])
def test_a_plain_header_gets_no_note(read, header):
    table = read([header, *UNIQUE])
    assert (rows_of(table), table.notes) == (UNIQUE, ())


def test_a_header_of_numbers_may_stand_below_a_title(read):
    table = read(["Sales by year", *YEARS], header="yes")
    assert (table.names, rows_of(table)) == (["2019", "2020"], YEARS[1:])


def test_a_single_row_can_be_data(read):
    with pytest.raises(ValueError, match="give --header no"):
        read(UNIQUE[:1])
    assert rows_of(read(UNIQUE[:1], header="no")) == UNIQUE[:1]


def test_any_other_answer_is_refused():
    with pytest.raises(ValueError, match="yes or no; got '0'"):
        ReadOptions(header="0")
