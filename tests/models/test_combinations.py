"""The manual's table of what combines with what is true, in both directions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from sklearn.base import clone, is_classifier

import raykern
from tests.support import fixed, wave

X, y = wave(120)
FRAME = pd.DataFrame(X, columns=list("abc"))
COLUMNS = [
    [fixed()],
    [fixed(raykern.MultiscaleClassifier)],
    [fixed(raykern.KernelRegressor), fixed(raykern.KernelClassifier)],
    [fixed(raykern.KernelRegressor, n_centers=30), fixed(raykern.KernelClassifier, n_centers=30)],
    [raykern.Chain([("a", fixed(), 0), ("c", fixed(), 2)])],
]


def uncertainty(model, y):
    model.fit(X, y)
    return model.predict_proba(X) if is_classifier(model) else model.predict(X, return_std=True)


def huber(model, y):
    model.set_params(**{"a__loss" if hasattr(model, "stages") else "loss": "huber"}).fit(X, y)


def periodic(model, y):
    option = "a__periodic" if hasattr(model, "stages") else "periodic"
    model.set_params(**{option: {0: 2}}).fit(X, y)


def images(model, y):
    option = "a__image_shape" if hasattr(model, "stages") else "image_shape"
    model.set_params(**{option: (1, 3)}).fit(X, y)


def saved(model, y):
    model.fit(X, y).save("model")
    raykern.load("model").predict(X)


CALLS = {
    "tables, and `sample_weight`": lambda m, y: m.fit(FRAME.assign(w=2, t=y.astype(str)), y, "w"),
    "sparse rows": lambda m, y: m.fit(csr_array(X), y),
    "`groups`": lambda m, y: m.fit(X, y, groups=np.arange(len(X)) % 20),
    "several targets": lambda m, y: m.fit(X, np.column_stack([y, y])),
    "`loss`": huber,
    "`sphere`, `periodic`": periodic,
    "`image_shape`": images,
    "`trees`": lambda m, y: m.set_params(trees="auto").fit(X, y).members_,
    "`fit` from Parquet or a Dataset": lambda m, y: m.fit("rows.parquet", "y"),
    "Parquet predicted by the workers": lambda m, y: m.fit(FRAME, y).predict("rows.parquet"),
    "`std`, or probabilities": uncertainty,
    "`gradient`": lambda m, y: m.fit(X, y).gradient(X),
    "`error_bound`": lambda m, y: m.fit(X, y).error_bound(X),
    "`predict_quantiles`, `predict_cdf`": lambda m, y: m.fit(X, y).predict_cdf(X, 0),
    "`sample_y`": lambda m, y: m.fit(X, y).sample_y(X),
    "`refit`, from memory or files": lambda m, y: m.fit(X, y).refit("rows.parquet", target="y"),
    "`partial_fit`, from memory or files": lambda m, y: m.fit(FRAME, y).partial_fit(
        "rows.parquet", "y"
    ),
    "`feature_importances_`": lambda m, y: m.fit(X, y).feature_importances_,
    "saved, and so served": saved,
}
PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
TABLE = PAGE.split("## What combines with what")[1].split("\n\n")[1].splitlines()[2:]


@pytest.mark.parametrize("line", TABLE, ids=lambda line: line.split(" | ")[0][2:])
def test_a_row_of_the_table(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, *cells = line.strip("| ").split(" | ")
    for cell, models in zip(cells, COLUMNS, strict=True):
        for model in map(clone, models):
            target = 1 * (y > 0.3) if is_classifier(model) else y
            FRAME.assign(y=target).to_parquet("rows.parquet")
            if cell == "no" or (cell == "the regressor" and is_classifier(model)):
                with pytest.raises((ValueError, TypeError, AttributeError)):
                    CALLS[name](model, target)
            else:
                CALLS[name](model, target)
