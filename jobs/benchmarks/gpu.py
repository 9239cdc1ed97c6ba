"""A GPU beside the CPU: the answers of every call, and the times of a fit, a batch and `std`."""

import pickle
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.gaussian_process.kernels import RationalQuadratic

import raykern
from jobs.benchmarks.harness import Heading, Row, Settings, fastest, smooth_rows, timed
from raykern.kernels import Gaussian, Matern
from raykern.multiscale.plan import FLOAT32_FROM

# Of a difference, in the root mean square of the CPU's answers: a thousand times the rounding
# error of each precision, or more, since a solve magnifies it.
TOLERANCES = {"float64": 1e-5, "float32": 1e-2}
Answers = dict[str, Any]  # by call


def run(settings: Settings) -> Iterator[Row]:
    has_gpu = torch.cuda.is_available()
    device = "cuda" if has_gpu else "torch:cpu"
    name = torch.cuda.get_device_name() if has_gpu else "no GPU was found, so PyTorch's CPU device"
    yield "the device", f"{name}, under PyTorch {torch.__version__}"
    differences, faults = defaultdict[str, dict[str, float]](dict), []
    for what, precision, shape, options in _models(settings):
        here, there = (_answers(shape, options, own) for own in ("cpu", device))
        for call, expected in here.items():
            apart = np.abs(np.subtract(there[call], expected)).max()
            apart /= np.sqrt(np.mean(np.square(expected)))
            differences[call][precision] = max(apart, differences[call].get(precision, 0))
            faults += [f"{call}, with {what}, by {apart:.1e}"] * (
                not apart <= TOLERANCES[precision]
            )
    yield Heading("call", *(f"largest relative difference in {own}" for own in TOLERANCES))
    for call, found in differences.items():
        yield call, *(f"{found[own]:.0e}" if own in found else "" for own in TOLERANCES)
    yield Heading("rows", "work", "CPU", device, "speed against the CPU's")
    for n_rows, n_columns in (200_000, 8), (60_000, 128):
        yield from _times(settings.size(n_rows if has_gpu else n_rows // 5, 150), n_columns, device)
    assert not faults, f"{device} differs from the CPU in: {'; '.join(faults)}"


def _models(settings: Settings) -> list[tuple[str, str, tuple[int, int], dict[str, Any]]]:
    """What each is, its precision, the shape of its rows, and its options."""
    few, given = (settings.size(1500, 150), 3), {"alpha": 0.01, "scaling": None, "n_clusters": 3}
    many = given | {"alpha": 0.1, "n_clusters": 20}
    models: list[tuple] = [
        ("a sum of kernels", "float64", few, given | {"kernel": Gaussian(2) + 0.3 * Matern(0.5)}),
        ("Huber's loss", "float64", few, given | {"kernel": Matern(2.5), "loss": "huber"}),
        ("the defaults", "float64", few, {}),
        ("the L1 kernel", "float64", few, given | {"kernel": Matern(0.5, metric="manhattan")}),
        ("alpha=0", "float64", few, given | {"kernel": Matern(0.5), "alpha": 0}),
        ("a user's kernel", "float64", few, given | {"kernel": RationalQuadratic()}),
        ("many rows", "float32", (FLOAT32_FROM, 4), many | {"kernel": Matern()}),
        ("wide rows", "float32", (FLOAT32_FROM, 80), many | {"kernel": Gaussian(8)}),
    ]
    return models[: settings.size(len(models), 2)]


def _answers(shape: tuple[int, int], options: dict[str, Any], device: str) -> Answers:
    (X, y), (Z, truth) = smooth_rows(*shape), smooth_rows(300, shape[1], seed=1)
    options = options | {"backend": "local", "device": device, "random_state": 0}
    is_users = isinstance(options.get("kernel"), RationalQuadratic)
    weights, found = np.random.default_rng(0).uniform(0.5, 1.5, len(X)), {}
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        model = raykern.MultiscaleRegressor(**options).fit(X, y, weights)
        found["fit: validation_"] = model.validation_["rmse"]
        found["fit: feature_importances_"] = model.feature_importances_
        found["predict"], found["predict, one row"] = model.predict(Z), model.predict(Z[:1])
        found["std"], found["error_bound"] = model.predict(Z, True)[1], model.error_bound(Z, 1.0)
        if not is_users:  # which has no derivative and no spectrum
            found["gradient"], found["sample_y"] = model.gradient(Z), model.sample_y(Z, 3, 0)
        pd.DataFrame(Z).add_prefix("x").to_parquet(f"{folder}/rows.parquet")
        model.predict_parquet(f"{folder}/rows.parquet", f"{folder}/out.parquet")
        found["predict_parquet"] = pd.read_parquet(f"{folder}/out.parquet").to_numpy()
        model.save(f"{folder}/model")
        kernel = options["kernel"] if is_users else None
        loaded = raykern.load(f"{folder}/model", "local", device=device, kernel=kernel)
        found["save and load"] = loaded.predict(Z, True)
        found["pickle"] = pickle.loads(pickle.dumps(model)).predict(Z, True)
        found["resize"] = model.resize(2).predict(Z, True)
        found["refit"] = model.refit(y**2).predict(Z, True)
        found["partial_fit"] = model.partial_fit(Z[:40], truth[:40] ** 2).predict(Z[40:], True)
        stages = [(str(j), raykern.MultiscaleRegressor(**options), [j, 2]) for j in (0, 1)]
        if options.get("alpha") == 0.01:
            found["Chain"] = raykern.Chain(stages).fit(X, y).predict(Z)
        options.pop("loss", None)
        classifier = raykern.MultiscaleClassifier(**options).fit(X, X[:, :3].argmax(axis=1))
        found["predict_proba"] = classifier.predict_proba(Z)
    return found


def _times(n_rows: int, n_columns: int, device: str) -> Iterator[Row]:
    """The default fit, tuning included, on a few dimensions that the columns mix."""
    mixing = np.random.default_rng(0).normal(size=(8, n_columns))
    (X, y), Z = smooth_rows(n_rows), smooth_rows(n_rows // 2, seed=1)[0] @ mixing
    seconds = []
    for own in "cpu", device:
        model = raykern.MultiscaleRegressor(backend="local", device=own, random_state=0)
        if own == "cpu":  # so that no time includes compiling
            model.fit(X[:4000] @ mixing, y[:4000])
        fitting = timed(model.fit, X @ mixing, y)[1]
        batch, std = fastest(2, model.predict, Z), fastest(2, model.predict, Z[::5], True)
        seconds.append([fitting, batch[1], std[1]])
        model.close()
    works = "fit", f"predict {len(Z):,} rows", f"`std` of {len(Z[::5]):,} rows"
    for work, (here, there) in zip(works, np.transpose(seconds)):
        yield (
            f"{n_rows:,} × {n_columns}",
            work,
            f"{here:.2f} s",
            f"{there:.2f} s",
            f"{here / there:.2f}×",
        )
