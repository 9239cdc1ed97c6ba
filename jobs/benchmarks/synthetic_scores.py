"""How synthetic tables are scored, and the peer that they are set beside."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import pairwise_distances_argmin_min, roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor


def as_numbers(frames: list[Any]) -> list[Any]:
    """The frames with the same categories, and everything else as floats."""
    whole = pd.concat([frame.astype(object) for frame in frames], ignore_index=True)
    for name, column in frames[0].items():
        if column.dtype.kind == "M":
            whole[name] = (pd.to_datetime(whole[name]) - column.min()).dt.total_seconds()
        elif column.dtype.kind in "iuf":
            whole[name] = whole[name].astype(float)
        else:
            whole[name] = whole[name].fillna("").astype(str).astype("category")
    ends = np.cumsum(list(map(len, frames)))
    return [whole[end - len(frame) : end] for frame, end in zip(frames, ends)]


def auc(drawn: Any, held_out: Any) -> float:
    """Default LightGBM's, in five folds, at telling the two apart."""
    from lightgbm import LGBMClassifier

    X, y = pd.concat(as_numbers([held_out, drawn])), np.repeat([0, 1], [len(held_out), len(drawn)])
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    found = cross_val_predict(LGBMClassifier(verbose=-1), X, y, cv=folds, method="predict_proba")
    return roc_auc_score(y, found[:, 1])


def nearer(drawn: Any, fitted: Any, held_out: Any) -> float:
    """The share of drawn rows that are closer to a fitted row than to a held-out one."""
    frames = as_numbers([fitted, held_out, drawn])
    numbers = frames[0].select_dtypes(float)
    middle, spread = numbers.median(), numbers.std().replace(0, 1)
    first, second, rows = (
        pd.get_dummies(f.assign(**((f[numbers.columns] - middle) / spread).fillna(0)), dtype=float)
        for f in frames
    )
    own, other = (pairwise_distances_argmin_min(rows, real)[1] for real in (first, second))
    return float(np.mean(np.where(np.isclose(own, other, atol=1e-6), 0.5, own < other)))


def error_from(train: Any, held_out: Any, target: str) -> float:
    """The RMSE on the held-out rows of default LightGBM, fitted on `train`."""
    from lightgbm import LGBMRegressor

    test, train = as_numbers([held_out, train])
    model = LGBMRegressor(verbose=-1).fit(train.drop(columns=target), train[target])
    return float(np.sqrt(np.mean((model.predict(test.drop(columns=target)) - test[target]) ** 2)))


def sequential_cart(fitted: Any, n: int, seed: int) -> Any:
    """synthpop's method: each cell is that of a row in the same leaf, of five rows or more."""
    rng, (frame,) = np.random.default_rng(seed), as_numbers([fitted])
    X, new, drawn = np.zeros((len(frame), 1)), np.zeros((n, 1)), {}
    for name, column in frame.items():
        is_number = column.dtype == float
        y = (column.fillna(column.min() - 1) if is_number else column.cat.codes).to_numpy()
        kind = DecisionTreeRegressor if is_number else DecisionTreeClassifier
        tree = kind(min_samples_leaf=5, random_state=seed).fit(X, y)
        order = np.argsort(leaves := tree.apply(X))
        donors = order[rng.integers(*np.searchsorted(leaves[order], tree.apply(new) + [[0], [1]]))]
        X, new = np.column_stack([X, y]), np.column_stack([new, y[donors]])
        drawn[name] = fitted[name].iloc[donors].reset_index(drop=True)
    return pd.DataFrame(drawn)
