import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_array_equal

from raykern.columns.few_rows import coordinates_of_few
from raykern.columns.kinds import ColumnOptions
from raykern.columns.schema import Schema
from raykern.files.frames import as_table
from tests.support import seeds

rng, n = np.random.default_rng(0), 400
MOMENTS = pd.Timestamp("1969-01-01") + pd.to_timedelta(rng.integers(0, 10**8, n), "s")
FRAME = pd.DataFrame(
    {
        "size": rng.normal(size=n).astype(np.float32),
        "rooms": rng.integers(1, 9, n),
        "age": np.where(rng.random(n) < 0.3, np.nan, rng.random(n)),
        "lift": rng.random(n) < 0.5,
        "garden": rng.choice(["Yes", "no"], n),
        "town": rng.choice(np.array(["Bern", "Chur", "Sion", None]), n),
        "street": pd.Categorical(rng.integers(0, 50, n)),
        "sold": MOMENTS,
        "seen": MOMENTS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    }
)
TABLE = as_table(FRAME)
SCHEMA = Schema.fitted(TABLE, ColumnOptions().kinds(TABLE, TABLE.names), rng.normal(size=(n, 1)))


@given(seeds)
def test_plain_cells_get_the_coordinates_that_the_schema_gives(seed):
    few = FRAME.sample(1 + seed % 16, random_state=seed % 1000).assign(spare="x")
    few = few.sample(frac=1, axis=1, random_state=seed % 1000)
    assert_array_equal(coordinates_of_few(SCHEMA, few), SCHEMA(as_table(few)))


@pytest.mark.parametrize("name", FRAME.columns)
@pytest.mark.parametrize(
    "cell",
    [
        None,
        np.nan,
        pd.NA,
        pd.NaT,
        np.inf,
        True,
        7,
        7.0,
        2**63 + 1,
        "7",
        " bern",
        "TRUE",
        "",
        [1],
        1j,
    ]
    + [pd.Timestamp("2020-02-03 04:05:06.000000789"), pd.Timedelta("1h")],
    ids=repr,
)
def test_an_odd_cell_is_left_to_the_schema_or_read_alike(name, cell):
    few = FRAME[:1].assign(**{name: [cell]})
    if (found := coordinates_of_few(SCHEMA, few)) is not None:
        assert_array_equal(found, SCHEMA(as_table(few)))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME[:0],
        FRAME[:1].drop(columns="age"),
        FRAME[:1].rename(columns=str.upper),
        FRAME[:1].iloc[:, [*range(9), 0]],
        FRAME[:1].join(pd.DataFrame({0: [1]})),
    ],
)
def test_other_columns_are_left_to_the_schema(frame):
    assert coordinates_of_few(SCHEMA, frame) is None
