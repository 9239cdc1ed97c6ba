import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raykern
from tests.support import wave


@pytest.fixture
def frame(tmp_path):
    X, y = wave(120)
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=y)
    frame.to_csv(tmp_path / "data.csv", index=False)
    return frame


def facts(text):
    return dict(line.split(": ", 1) for line in text.splitlines() if ": " in line)


def test_fit_predict_evaluate_inspect(command, frame):
    assert command("fit", "data.csv", "--target", "y", "--out", "m", "--n-clusters", 2)[0] == 0
    frame[["c", "y", "a", "b"]].assign(extra="text").to_parquet("other.parquet")
    code, out, _ = command("predict", "m", "other.parquet")
    expected = raykern.load("m").predict(frame[["a", "b", "c"]])
    assert (code, out.splitlines()[0]) == (0, "prediction")
    assert_allclose(pd.read_csv(io.StringIO(out))["prediction"], expected)
    assert command("predict", "m", "data.csv", "--out", "p.parquet")[:2] == (0, "")
    assert_allclose(pd.read_parquet("p.parquet")["prediction"], expected)
    assert float(facts(command("evaluate", "m", "data.csv")[1])["r2"]) > 0.999
    assert facts(command("inspect", "m")[1]).items() >= {"rows": "120", "clusters": "2"}.items()


def test_text_labels_are_classes_and_never_formulas(command, frame):
    frame.assign(y=np.where(frame.y > 0, "=up()", "down")).to_csv("data.csv", index=False)
    command("fit", "data.csv", "--target", "y", "--out", "m")
    out = pd.read_csv(io.StringIO(command("predict", "m", "data.csv", "--probabilities")[1]))
    assert set(out.prediction) == {"'=up()", "down"}
    assert_allclose(out["probability_=up()"] + out["probability_down"], 1)
    assert float(facts(command("evaluate", "m", "data.csv")[1])["accuracy"]) > 0.95


def test_several_targets(command, frame):
    command("fit", "data.csv", "--target", "y", "--target", "b", "--out", "m")
    assert command("predict", "m", "data.csv")[1].startswith("prediction_y,prediction_b\n")


def test_numpy_files(command, frame):
    values = frame.to_numpy()
    np.save("all.npy", values)
    command("fit", "all.npy", "--target", "-1", "--out", "m")
    np.save("rows.npy", values[:, :3])
    assert command("predict", "m", "rows.npy", "--out", "p.npy")[0] == 0
    assert_allclose(np.load("p.npy"), frame.y, atol=0.02)

    images, labels = values[:, :3].reshape(-1, 3, 1), (frame.y > 0).to_numpy(int)
    np.savez("d.npz", x_a=images[:100], y_a=labels[:100], x_b=images[100:], y_b=labels[100:])
    command("fit", "d.npz", "--target", "y_a", "--out", "m")
    scores = facts(command("evaluate", "m", "d.npz", "--target", "y_b")[1])
    assert (scores["rows"], float(scores["accuracy"]) > 0.8) == ("20", True)
    assert len(command("predict", "m", "d.npz", "--features", "x_b")[1].split()) == 21


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit absent.csv --target y --out m", "no file absent.csv"),
        ("fit data.csv --target price --out m", "no column 'price'"),
        ("fit data.csv --target y --out m --alpha much", "alpha must be"),
        ("fit data.csv --target y --out .", "not a raykern model"),
        ("predict absent data.csv", "no model"),
        ("predict m data.csv --out data.csv", "also an input"),
        ("predict m data.csv --out p.doc", "must end in"),
        ("inspect data.csv", "is a folder"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(command, frame, words, cause):
    code, out, err = command(*words.split())
    assert (code, out) == (2, "")
    assert cause in err.splitlines()[-1]


def test_standard_deviations_and_kept_columns(command, frame):
    command("fit", "data.csv", "--target", "y", "--out", "m")
    out = pd.read_csv(io.StringIO(command("predict", "m", "data.csv", "--std", "--keep", "y")[1]))
    assert list(out) == ["y", "prediction", "std"]
    assert_allclose(out["std"], raykern.load("m").predict(frame[list("abc")], True)[1], rtol=1e-3)


def test_cluster(command, frame, tmp_path):
    words = "cluster data.csv --clusters 4 --centers residual --target y --keep a --plot p.svg"
    out = pd.read_csv(io.StringIO(command(*words.split())[1]))
    assert out.cluster.value_counts().tolist() == [30] * 4
    assert_allclose(out.a, frame.a)
    assert "4 balanced clusters" in (tmp_path / "p.svg").read_text()
