"""What the commands say of input that they can use, but that is unlike the table."""

import numpy as np
import pandas as pd
import pytest

from tests.support import FIXED_FLAGS

RNG = np.random.default_rng(0)
TOWNS = RNG.choice(["Bern", "Genf", "Köln"], 200)
STARTS = RNG.uniform(0, 100, 200).round(1)
STAYS = pd.DataFrame(
    {
        "town": TOWNS,
        "country": np.where(TOWNS == "Köln", "DE", "CH"),
        "start": STARTS,
        "stop": (STARTS + RNG.uniform(1, 20, 200)).round(1),
        "late": np.where(STARTS > 50, "yes", "no"),
    }
)


@pytest.mark.parametrize("out", ["p.parquet", "p/"])
def test_unseen_levels_are_named_when_parquet_is_predicted_in_pieces(command, tmp_path, out):
    STAYS.to_csv("d.csv", index=False)
    command("fit", "d.csv", "--target", "stop", "--out", "m", *FIXED_FLAGS)
    (tmp_path / "new").mkdir()
    STAYS.to_parquet("new/a.parquet")
    assert "did not see" not in command("predict", "m", "new", "--out", "q.parquet")[2]
    STAYS.replace("Genf", "Chur").to_parquet("new/b.parquet")
    code, _, err = command("predict", "m", "new", "--out", out)
    assert (code, err.count("Column 'town' has a level that the fit did not see")) == (0, 1)


def test_unseen_levels_are_counted_where_columns_go_by_position(command):
    rows = STAYS[["town", "start", "stop"]].to_numpy(str)
    np.save("d.npy", rows)
    command("fit", "d.npy", "--target", "-1", "--out", "m", *FIXED_FLAGS)
    np.save("new.npy", np.char.replace(rows, "Genf", "Chur"))
    for words in ["predict"], ["evaluate"]:
        code, _, err = command(*words, "m", "new.npy")
        assert (code, f"did not see in {sum(TOWNS == 'Genf')} of 200 rows" in err) == (0, True)


@pytest.mark.parametrize(
    ("first", "usual", "odd"),
    [
        ("town=Bern", "country=CH", "country=DE"),
        ("start=60", "stop=70", "stop=30"),
        ("late=yes", "start=80", "start=20"),
    ],
)
def test_conditions_that_no_row_has_together_are_named(command, first, usual, odd):
    STAYS.to_csv("d.csv", index=False)
    words = "sample", "d.csv", "--rows", 5, "--given", first, "--given"
    assert "No row" not in command(*words, usual)[2]
    code, _, err = command(*words, odd)
    names = (text.partition("=")[0] for text in (first, odd))
    assert (code, "No row" in err, all(repr(name) in err for name in names)) == (0, True, True)


def test_a_missing_value_that_a_level_never_has_is_named(command):
    STAYS.assign(stop=STAYS.stop.mask(TOWNS == "Genf")).to_csv("d.csv", index=False)
    words = "sample", "d.csv", "--rows", 5, "--given", "stop=NA", "--given"
    assert "No row" not in command(*words, "town=Genf")[2]
    assert "No row" in command(*words, "town=Bern")[2]


def test_a_column_that_alone_decides_the_clusters_is_named(command):
    STAYS.assign(stop=1000 * STAYS.stop).to_csv("d.csv", index=False)
    words = "cluster", "d.csv", "--clusters", 2
    assert "Column 'stop' holds 100% of the variance" in command(*words)[2]
    assert "variance" not in command(*words, "--scaling", "standard")[2]
