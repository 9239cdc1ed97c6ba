import io

import numpy as np
import ot
import pandas as pd
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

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


def test_a_map_of_unequal_tables_writes_the_same_pairs(command):
    write(30)
    with_map = command("transport", "s.csv", "t.parquet", "--map", "m")[1]
    assert with_map == command("transport", "s.csv", "t.parquet")[1]


@pytest.mark.parametrize("more", [[], ["--map", "m", "--plot", "p.png"], ["--features", "a,b,c"]])
def test_weights_give_the_masses_of_the_optimal_plan(command, more):
    write(30)
    pd.read_csv("s.csv").assign(people=(people := np.arange(80.0))).to_csv("s.csv", index=False)
    code, out, err = command("transport", "s.csv", "t.parquet", "--weights", "people", *more)
    pairs, plan = pd.read_csv(io.StringIO(out)), np.zeros((80, 30))
    assert (code, list(pairs)) == (0, ["source", "target", "mass"])
    assert "t.parquet has no column 'people'" in err and "repeated" not in err
    plan[pairs.source, pairs.target] = pairs.mass
    assert_allclose(
        plan, ot.emd(people / people.sum(), ot.unif(30), ot.dist(X, Y[:30])), atol=1e-12
    )


@pytest.mark.parametrize(
    ("weights", "name", "cause"),
    [(1, "mass", "no column 'mass'"), (0, "w", "all zeros"), (-1, "w", "cannot be negative")],
)
def test_bad_weights_name_their_cause(command, weights, name, cause):
    write()
    pd.read_csv("s.csv").assign(w=weights).to_csv("s.csv", index=False)
    code, _, err = command("transport", "s.csv", "t.parquet", "--weights", name)
    assert code == 2 and cause in err


def test_each_case_gets_a_control_of_its_own_on_scaled_columns(command):
    cases, controls = X[:15] * [1, 1, 1e4], Y * [1, 1, 1e4]
    for name, rows in ("cases", cases), ("controls", controls):
        pd.DataFrame(rows, columns=["age", "school", "pay"]).to_csv(f"{name}.csv", index=False)
    err = command("transport", "cases.csv", "controls.csv")[2]
    assert "--one-to-one" in err and "'pay'" in err and "--scaling standard" in err
    words = "--one-to-one", "--scaling", "standard", "--cost", "euclidean"
    code, out, err = command("transport", "cases.csv", "controls.csv", *words)
    C = cdist(cases, controls, "seuclidean", V=(cases.var(axis=0) + controls.var(axis=0)) / 2)
    assert (code, "repeated" in err) == (0, False)
    assert_array_equal(pd.read_csv(io.StringIO(out)).T, linear_sum_assignment(C))
    code, _, err = command("transport", "controls.csv", "cases.csv", "--one-to-one")
    assert code == 2 and "shorter table first" in err


@pytest.mark.parametrize("more", [[], ["--map", "m"]])
def test_a_share_of_the_mass_is_written_with_its_mean_cost(command, more):
    write(30)
    code, out, err = command("transport", "s.csv", "t.parquet", "--mass", 0.8, *more)
    pairs, plan = pd.read_csv(io.StringIO(out)), np.zeros((80, 30))
    plan[pairs.source, pairs.target], C = pairs.mass, ot.dist(X, Y[:30])
    best = ot.partial.partial_wasserstein(ot.unif(80), ot.unif(30), C, 0.8)
    assert code == 0 and f"{np.vdot(best, C) / 0.8:.8g}" in err
    assert_allclose(plan, best, atol=1e-12)
