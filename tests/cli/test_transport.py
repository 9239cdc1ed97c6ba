import io

import pandas as pd
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

from raykern import match
from tests.support import clouds

X, Y = clouds(80, 3)


def write(rows=80):
    pd.DataFrame(X, columns=list("abc")).to_csv("s.csv", index=False)
    pd.DataFrame(Y[:rows], columns=list("abc"))[list("cab")].to_parquet("t.parquet")


def test_matching_map_and_plot(command):
    write()
    code, out, _ = command("transport", "s.csv", "t.parquet", "--map", "m", "--plot", "p.png")
    pairs = pd.read_csv(io.StringIO(out))
    assert code == 0
    assert_array_equal(pairs.target, match(X, Y).indices)
    assert command("transport", "s.csv", "t.parquet")[1] == out
    moved = pd.read_csv(io.StringIO(command("predict", "m", "s.csv")[1]))
    assert_allclose(moved[[f"prediction_{name}" for name in "abc"]], Y[pairs.target], atol=1e-8)
    assert imread("p.png").std() > 0
    assert "TransportMap" in command("inspect", "m")[1]


def test_unequal_tables_lose_no_row(command):
    write(30)
    code, _, err = command("transport", "s.csv", "t.parquet", "--out", "o.csv", "--cost", "kernel")
    pairs = pd.read_csv("o.csv")
    assert (code, "repeated" in err) == (0, True)
    assert (pairs.source.tolist(), set(pairs.target)) == (list(range(80)), set(range(30)))
