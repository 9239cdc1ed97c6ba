"""Files whose columns have no names."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

RNG = np.random.default_rng(0)
SIZES, CODES, NOISE = RNG.uniform(1, 2, 120), RNG.integers(4, size=120), RNG.random(120)
ROWS = np.column_stack([SIZES * np.array([3, 1, 4, 2])[CODES], SIZES, CODES, NOISE])
FIT = "fit", "d.npy", "--target", "0", "--out", "m"


@pytest.mark.parametrize("more", [(), ("--stage", "1,2", "--stage", "3")])
def test_a_column_of_an_array_can_be_a_category(command, more):
    np.save("d.npy", ROWS)
    assert "categories: '2' (4 levels)" in command(*FIT, "--categorical", 2, *more)[1]
    np.save("new.npy", ROWS + [0, 0, 1, 0])
    assert (
        "Column '2' has a level that the fit did not see" in command("predict", "m", "new.npy")[2]
    )
    np.save("d.npy", np.where(SIZES[7] == ROWS, np.nan, ROWS))
    code, _, err = command(*FIT, "--categorical", 2, *more)
    assert (code, "row 7, column '1'" in err) == (2, True)


def test_cluster_takes_a_column_of_an_array_for_a_category(command):
    np.save("d.npy", ROWS)
    assert (
        "into numbers in '2'" in command("cluster", "d.npy", "--clusters", 2, "--categorical", 2)[2]
    )


def test_messages_number_the_columns_as_the_file_does(command):
    np.save("d.npy", ROWS)
    command(*FIT)
    np.save("new.npy", ROWS + [0, 0, 50, 0])
    assert "Column '2' has" in command("predict", "m", "new.npy")[2]


def test_no_column_is_left_out_of_a_prediction_in_silence(command):
    np.save("d.npy", ROWS)
    assert "give --features 2,1." in command(*FIT, "--features", "2,1")[2]
    code, _, err = command("predict", "m", "d.npy")
    assert (code, "d.npy, without '0', has 3" in err) == (2, True)
    code, out, err = command("predict", "m", "d.npy", "--features", "2,1")
    assert (code, "left out" in err) == (0, False)
    assert_allclose(pd.read_csv(io.StringIO(out)).prediction, ROWS[:, 0], rtol=0.05)
    np.save("new.npy", ROWS[:, 1:])
    assert "'0' is taken for the target, and left out" in command("predict", "m", "new.npy")[2]


def test_a_text_file_with_words_need_have_no_header(command):
    frame = pd.DataFrame(
        {"town": np.array(list("ABCD"))[CODES], "size": SIZES, "price": ROWS[:, 0]}
    )
    frame.to_csv("d.csv", index=False, header=False)
    code, out, err = command("fit", "d.csv", "--target", "-1", "--out", "m")
    assert (code, "rows: 120" in out, "has no header" in err) == (0, True, True)


def test_a_header_may_hold_years(command):
    lines = ["town,2019,2020", *(f"{'AB'[i % 2]},{i},{i + 0.5}" for i in range(30))]
    with open("d.csv", "w") as file:
        file.write("\n".join(lines))
    assert "rows: 30" in command("fit", "d.csv", "--target", "2020", "--out", "m")[1]


def test_a_header_of_years_alone_can_be_declared(command):
    pd.DataFrame({2019: SIZES, 2020: ROWS[:, 0]}).to_csv("d.csv", index=False)
    words = "fit", "d.csv", "--target", "2020", "--out", "m"
    code, _, err = command(*words)
    assert (code, "give --header yes" in err) == (2, True)
    assert "rows: 120" in command(*words, "--header", "yes")[1]
