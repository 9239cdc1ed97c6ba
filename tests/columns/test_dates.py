import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from raykern.columns.dates import days
from raykern.columns.kinds import GUESS_COLUMNS
from raykern.files.table import Table

MOMENTS = pd.to_datetime(
    ["2024-01-31 00:05:00", "2023-09-02 13:30:15", None, "1999-12-03 12:00:00"]
)
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%y", "%A, %B %d, %Y"]


def table(cells, **options):
    return Table(pa.table({"day": pa.array(cells, from_pandas=True)}), "file", **options)


@pytest.mark.parametrize("date", DATES)
@pytest.mark.parametrize("time", ["", " %H:%M:%S", "T%H:%M:%SZ", " %I:%M:%S %p"])
def test_every_spelling_is_the_same_moment(date, time):
    cells = table(MOMENTS.strftime(date + time))
    expected = (MOMENTS if time else MOMENTS.floor("D")) - pd.Timestamp(0)
    assert GUESS_COLUMNS.kinds(cells, ["day"]) == {"day": "date"}
    assert_allclose(days(cells, "day")[0], expected / pd.Timedelta("1D"), rtol=1e-14)


def test_zones_are_taken_off():
    zoned = MOMENTS.tz_localize("UTC").tz_convert("Asia/Kolkata")
    for cells in zoned, zoned.strftime("%Y-%m-%dT%H:%M:%S%z"), zoned.strftime("%d %b %Y %T %z"):
        assert_allclose(days(table(cells), "day")[0], days(table(MOMENTS), "day")[0], rtol=1e-14)


def test_an_ambiguous_order_needs_the_option_or_the_fit():
    cells = ["01/02/1970", "03/03/1970"]
    with pytest.raises(ValueError, match=r"'01/02/1970'.*--date-order"):
        days(table(cells), "day")
    assert days(table(cells, date_order="dmy"), "day")[0][0] == 31
    assert days(table(cells), "day", usual="mdy")[0][0] == 1
    assert days(table([*cells, "13/01/1970"]), "day", usual="mdy")[0][0] == 31


@pytest.mark.parametrize("stray", ["2023-02-30", "soon", "45000", "2023-01-01 77:00"])
def test_a_stray_cell_among_dates_is_named(stray):
    with pytest.raises(ValueError, match=f"row 2, column 'day': '{stray}' is not a date"):
        days(table(["2024-01-01", "2024-01-02", stray]), "day")


@pytest.mark.parametrize(
    "words", [["May", "June"], ["1.2.10", "1.3.0"], ["1-2", "3-5"], ["Sun", "Mon"]]
)
def test_other_words_are_categories(words):
    assert GUESS_COLUMNS.kinds(table(np.repeat(words, 3)), ["day"]) == {"day": "category"}
