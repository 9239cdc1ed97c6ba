import re

import numpy as np
import pandas as pd
import pytest
from typer.main import get_command

from raykern import MultiscaleRegressor, load
from raykern.cli.app import app
from raykern.models.effects import effects_of
from raykern.models.model import Outputs
from tests.support import shops

FRAME = shops(400)[0].assign(price=shops(400)[1], street=[f"s{i % 70}" for i in range(400)])
COMMANDS = get_command(app).commands


def test_fit_and_inspect_print_one_report_in_groups(command, tmp_path):
    FRAME.to_csv("d.csv", index=False)
    out = command("fit", "d.csv", "--target", "price", "--out", "m")[1]
    titles = ["How good it is", "What each column was taken for", "What matters", "Settings"]
    assert re.findall("^# (.*)", out, re.MULTILINE) == titles
    assert command("inspect", "m", "--plot", "p.svg")[:2] == (0, out)
    drawn = (tmp_path / "p.svg").read_text()
    assert all(text in drawn for text in ("On held-out rows: RMSE", "Importance", "Zürich", "95%"))


@pytest.mark.parametrize("options", ["--target town", "--target price --stage area --stage town"])
def test_classifiers_and_chains_have_effects_and_know_their_training_rows(command, options):
    FRAME[:150].to_csv("d.csv", index=False)
    command("fit", "d.csv", *options.split(), "--effort", "fast", "--out", "m")
    assert command("inspect", "m", "--plot", "p.png")[0] == 0
    assert "These are the training rows" in command("evaluate", "m", "d.csv")[2]


def test_an_effect_is_the_prediction_along_one_column():
    X = np.random.default_rng(0).uniform(0, 2, (300, 2))
    model = MultiscaleRegressor(random_state=0).fit(X, X[:, 0] ** 2 + X[:, 1])
    (effect,) = effects_of(model._result, [0], Outputs())
    assert effect.values[[0, -1]] == pytest.approx(np.quantile(X[:, 0], [0.005, 0.995]), abs=1e-3)
    assert np.ptp(effect.answers["predictions"] - effect.values**2) < 0.01


def test_evaluate_says_when_it_is_given_training_rows(command, tmp_path):
    for name, rows in {"all": FRAME[:300], "half": FRAME[200:], "new": FRAME[300:]}.items():
        rows.to_csv(f"{name}.csv", index=False)
    command("fit", "all.csv", "--target", "price", "--out", "m", "--n-clusters", 2)
    assert (
        "These are the training rows" in command("evaluate", "m", "all.csv", "--plot", "p.svg")[2]
    )
    assert re.search("RMSE .*, R² .*, on training rows", (tmp_path / "p.svg").read_text())
    assert re.search("About (4[6-9]|50)% of these rows", command("evaluate", "m", "half.csv")[2])
    assert "training" not in command("evaluate", "m", "new.csv")[2]


def test_new_rows_that_only_repeat_a_few_combinations_are_not_called_training_rows(command):
    for name, rows in {"old": FRAME[:300], "new": FRAME[300:]}.items():
        rows[["town", "late", "price"]].to_csv(f"{name}.csv", index=False)
    command("fit", "old.csv", "--target", "price", "--out", "m")
    assert "training" not in command("evaluate", "m", "new.csv")[2]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_explains_every_option_without_a_python_type(command, name):
    text = command(name, "--help")[1]
    assert not re.search(r"<\w+>|\b(str|int|TEXT|INTEGER)\b", text)
    for option in COMMANDS[name].params:
        assert option.help and (option.opts[0] in text or option.metavar in text), option.name
    assert ("Where it runs:" in text) == (name not in ("demo", "inspect"))
    assert " ".join(COMMANDS[name].help.split()) in " ".join(command("--help")[1].split())


def test_effects_are_drawn_about_levels_that_occur_together():
    rng = np.random.default_rng(0)
    towns = rng.choice(["Graz", "Bern", "Chur", "Sion"], 400, p=[0.4, 0.2, 0.2, 0.2])
    frame = pd.DataFrame({"area": rng.uniform(30, 130, 400), "town": towns})
    frame["country"] = np.where(towns == "Graz", "AT", "CH")
    rates = frame.town.map({"Graz": 4, "Bern": 9, "Chur": 7, "Sion": 6})
    model = MultiscaleRegressor(scaling="standard", random_state=0)
    model.fit(frame, frame.area * rates + rng.normal(0, 5, 400))
    (effect,) = effects_of(model._result, [0], Outputs(std=True))
    assert np.median(effect.answers["std"]) < 10
    rate = np.median(effect.answers["predictions"] / effect.values)
    assert np.abs(rate - rates).min() < 0.1


def test_a_column_that_was_left_out_has_no_importance(command):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(60), "area": rng.random(60)})
    frame.assign(price=frame.area * 3).to_csv("d.csv", index=False)
    out = command("fit", "d.csv", "--target", "price", "--out", "m")[1]
    assert ("importance of area" in out, "importance of id" in out) == (True, False)


def test_the_reports_count_what_was_used_and_keep_the_tables_own_words(command):
    rng = np.random.default_rng(0)
    rooms, garden = rng.integers(1, 5, 150), rng.choice(["no", "yes"], 150)
    price = rooms + 2 * (garden == "yes") + rng.normal(size=150) / 4
    houses = pd.DataFrame({"id": range(150), "rooms": rooms, "garden": garden, "price": price})
    houses.to_csv("h.csv", index=False)
    report = command("fit", "h.csv", "--target", "price", "--out", "m")[1]
    assert "features: 2 (of 3 columns)" in report
    assert "each of 150 rows without having seen that row" in report
    effects = effects_of(load("m")._result, [1, 2], Outputs())
    assert [list(effect.values) for effect in effects] == [[1, 2, 3, 4], ["no", "yes"]]
    report = command("sample", "h.csv", "--rows", 50, "--out", "s.csv")[1]
    assert report.startswith("in short: the rows pass for real, and show no sign of copying")
