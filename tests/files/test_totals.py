import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from raykern.files.reading import read_table
from raykern.files.table import ReadOptions
from tests.support import fixed, seeds

RNG = np.random.default_rng(0)
SALES = pd.DataFrame(
    {
        "id": [f"A{i}" for i in range(60)],
        "region": np.repeat(["North", "South", "West"], 20),
        "units": RNG.integers(1, 90, 60),
        "margin": RNG.normal(0, 5, 60).round(1),
        "price": RNG.lognormal(8, 1, 60).round(2),
    }
)


def total(rows, label, columns):
    return pd.DataFrame([{"id": label, **rows[columns].sum().round(2)}])


def read(frame, path):
    frame.to_excel(path, index=False) if path.suffix == ".xlsx" else frame.to_csv(path, index=False)
    return read_table(str(path))


@pytest.mark.parametrize("label", ["Total", "Zwischensumme", "合計", "Kokku", None])
@pytest.mark.parametrize("columns", [["price"], ["units", "margin", "price"]])
@pytest.mark.parametrize("place", ["last", "first", "subtotals", "both"])
def test_totals_are_left_out_in_any_language(tmp_path, label, columns, place):
    parts = [SALES]
    if place in ("subtotals", "both"):
        groups = [rows for _, rows in SALES.groupby("region")]
        parts = [own for rows in groups for own in (rows, total(rows, label, columns))]
    if place != "subtotals":
        parts.insert(len(parts) * (place != "first"), total(SALES, label, columns))
    table = read(pd.concat(parts)[list(SALES)], tmp_path / "d.csv")
    assert table.column("id").to_pylist() == list(SALES.id)
    assert "totals of other rows: line" in table.notes[-1]


def test_a_workbooks_footer_and_full_rows_of_sums_are_totals_too(tmp_path):
    mean = pd.DataFrame([{"id": "Average", "price": SALES.price.mean()}])
    table = read(pd.concat([SALES, total(SALES, "Sum", ["price"]), mean]), tmp_path / "d.xlsx")
    assert (len(table), "row 62" in table.notes[-1]) == (60, True)
    numbers = ["units", "price"]
    halves = [own[["id", *numbers]] for own in (SALES[:30], SALES[30:])]
    parts = [own for rows in halves for own in (rows, total(rows, "Vahesumma", numbers))]
    table = read(pd.concat(parts), tmp_path / "d.csv")
    assert (len(table), table.where(30)) == (60, "line 33")


@settings(max_examples=60)
@given(seeds, st.integers(12, 400), st.sampled_from([0, 0.05, 0.3]))
def test_no_real_row_is_taken_for_a_total(tmp_path_factory, seed, n, missing):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "count": rng.poisson(1, n),
            "step": rng.choice([-1, 1], n),
            "change": rng.normal(size=n).round(2),
            "round": rng.choice([1000, 2000, 3000], n),
            "size": 2.0 ** np.minimum(np.arange(n), 40),
            "running": np.cumsum(rng.integers(99, size=n)),
        }
    ).mask(rng.random((n, 6)) < missing)
    frame["firm"] = rng.choice(["Shell", "Total", "Eni"], n)
    assert len(read(frame, tmp_path_factory.getbasetemp() / "real.csv")) == n


def test_a_small_value_after_zeros_is_no_total_and_totals_can_be_kept(tmp_path):
    frame = pd.DataFrame(
        {"age": [0, 0, 0, 0, 0.01, 0.01], "level": [23, 23.8, 16.9, 18.6, 17.9, 26]}
    )
    assert len(read(frame, tmp_path / "d.csv")) == 6
    lagged = pd.DataFrame({"rate": [2.319999933] * 9, "lag": [None, None, *range(7)]})
    assert len(read(lagged, tmp_path / "d.csv")) == 9
    assert len(read(pd.concat([SALES, total(SALES, "Sum", ["price"])]), tmp_path / "d.csv")) == 60
    assert len(read_table(str(tmp_path / "d.csv"), ReadOptions(totals="keep"))) == 61


@pytest.mark.parametrize("columns", ["area floor town state", "state area floor town"])
def test_a_fitted_level_is_no_word_for_a_total(command, columns):
    flats = pd.DataFrame({"area": RNG.uniform(40, 90, 30).round(1), "floor": np.arange(30) % 4})
    flats = flats.assign(town=["Bern", "Thun"] * 15, state=["Good", "Poor", "Average"] * 10)
    fixed().fit(flats, flats.area).save("m")
    asked = flats[flats.state != "Average"][:7].copy()
    asked.loc[99] = 74, None, "Bern", "Average"
    asked[columns.split()].to_csv("d.csv", index=False)
    code, out, err = command("predict", "m", "d.csv")
    assert (code, len(out.splitlines()), "total" in err) == (0, 9, False)
    if columns.startswith("area"):  # nor is a word after the figures, with or without a model
        assert len(read_table("d.csv")) == 8


@pytest.mark.parametrize(("each", "count"), [(1, 12), (100, 12), (0.5, 24), (1, 120)])
def test_a_quantity_that_adds_up_by_chance_is_kept_beside_prices_that_do_not(tmp_path, each, count):
    prices = RNG.uniform(1, 30, count + 4).round(2)
    orders = pd.DataFrame({"quantity": [each] * count + [each * count, 3, 1, 1], "price": prices})
    assert len(read(orders, tmp_path / "d.csv")) == count + 4
    assert len(read(orders[:-3], tmp_path / "d.csv")) == count + 1
    orders.loc[count, "price"] = prices[:count].sum().round(2)
    assert len(read(orders[:-3], tmp_path / "d.csv")) == count
