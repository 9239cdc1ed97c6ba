import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from raykern.columns.cells import numbers
from raykern.files.reading import read_table
from raykern.files.table import ReadOptions

CLEAN = "größe,price\n1.5,1200.25\n-2,30000\n0.125,7\n"
SPELLINGS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "german": "größe;price\n1,5;1.200,25\n-2;30.000\n0,125;7\n".encode(),
    "french": "sep=;\ngröße;price\n1,5;1 200,25 €\n−2;30 000 €\n0,125;7 €\n".encode(),
    "thousands": 'größe, price\n1.5, "1,200.25"\n(2), "30,000"\n12.5%, 7\n'.encode(),
    "header": CLEAN.replace("größe,price", " Größe , PRICE ").encode(),
    "title": f"Sales in May\n\n{CLEAN}".encode(),
    "padded title": f"Sales in May,\n,\n{CLEAN}".encode(),
    "empty rows": (CLEAN.replace("\n-2", "\n\n,\n  \n-2") + ",\n\n").encode(),
    "spare commas": CLEAN.replace("\n", ",,\n").encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_bytes(content)
    return read_table(str(tmp_path / "data.csv"), ReadOptions(**options))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_numbers(tmp_path, spelling):
    table = read(tmp_path, SPELLINGS[spelling])
    assert len(table.names) == 2
    assert_array_equal(numbers(table, "größe"), [1.5, -2, 0.125])
    assert_array_equal(numbers(table, "price"), [1200.25, 30000, 7])


def test_an_ambiguous_number_asks_for_the_option_that_settles_it(tmp_path):
    content = b"a;b\n1,234;1\n5,678;2\n"
    with pytest.raises(ValueError, match=r"'1,234'.*--decimal"):
        read(tmp_path, content)
    assert_array_equal(numbers(read(tmp_path, content, decimal=","), "a"), [1.234, 5.678])
    assert_array_equal(numbers(read(tmp_path, content, decimal="."), "a"), [1234, 5678])


def test_a_file_without_a_header_loses_no_row(tmp_path):
    table = read(tmp_path, b"0.5,2\n1.5,3\n")
    assert_array_equal(numbers(table, "-1"), [2, 3])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"a,b\n", "no rows"),
        (b"a,a\n1,2\n", "two columns named 'a'"),
        (b"a,b\n1,2\n\n3,4,5\n6,7\n", "line 4: 3 cells"),
        (b'a,b\n1,2\n3,"4\n5,6\n', "line 3: a quote"),
        (b'Title\n\na,b\n1,"two\nlines"\n\noops,4\n5,6\n', "line 7, column 'a': 'oops' is not a"),
        (b"a,b\n1,2\ninf,3\n", "line 3, column 'a': the value is infinite"),
        (b"aa,b\n1,2\n", "no column 'a'. Did you mean 'aa'"),
        (b"PAR1 cut short", "Parquet"),
        (bytes(range(256)), "not"),
    ],
)
def test_a_bad_file_names_the_place_and_the_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        numbers(read(tmp_path, content), "a")


def test_pickled_arrays_are_never_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with pytest.raises(ValueError, match="Python objects"):
        read_table(str(tmp_path / "objects.npy"))


def test_a_long_file_of_words_missing_values_and_decimal_commas(tmp_path):
    rows = "".join(f"{i},5;town {i % 7};{'NA' if i % 50 else '2,25'}\n" for i in range(5000))
    table = read(tmp_path, f"a;b;c\n{rows}".encode())
    assert_array_equal(numbers(table, "a"), np.arange(5000) + 0.5)
    assert table.column("b")[8].as_py() == "town 1"
    assert np.nansum(numbers(table, "c")) == 225
