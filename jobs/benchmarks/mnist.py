"""MNIST with default options, on Ray."""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

import raykern
from jobs.benchmarks.frontier import Point, draw
from jobs.benchmarks.harness import Row, Settings, peak_memory, timed, warm

CLUSTERS = 15, 60, 120, 240


def run(settings: Settings) -> Iterator[Row]:
    X, y, X_test, y_test = data = settings.digits()
    workers, start_up = timed(warm, "ray")
    yield "starting Ray and its actors, counted apart", f"{start_up:.0f} s", ""
    times, accuracies = [], []
    with peak_memory() as peak, tempfile.TemporaryDirectory() as folder:
        for seed in range(settings.size(5, 1)):
            with raykern.MultiscaleClassifier(backend="ray", random_state=seed) as model:
                fitting = timed(model.fit, X, y)[1]
                labels, predicting = timed(model.predict, X_test)
                model.save(folder)
            times.append(fitting + predicting)
            accuracies.append(np.mean(labels == y_test))
        with raykern.load(folder, backend="ray") as loaded:
            same = np.mean(loaded.predict(X_test) == labels)
    with workers:
        others = {n: _point(n, _ours(n), *data) for n in ((2,) if settings.quick else CLUSTERS)}
    assert same == 1 and min(accuracies) > 0.9, "the model is wrong"
    yield "accuracy, by seed", ", ".join(f"{a:.2%}" for a in accuracies), "≥ 98.6%"
    yield "tuning + fit + predict, by seed", ", ".join(f"{t:.1f} s" for t in times), ""
    yield "peak memory, all processes", f"{peak.total:.1f} GB", "≤ 5 GB"

    others[model.n_clusters_] = f"{model.n_clusters_} (default)", times[0], 100 * accuracies[0]
    sizes = (100,) if settings.quick else (1000, 2000, 4000, 8000)
    curves = {
        "raykern, by clusters": [others[n] for n in sorted(others)],
        "Nystroem + ridge, by centres": [_point(n, _nystroem(X, n), *data) for n in sizes],
        "SVC(C=10)": [_point("", SVC(C=10), *data)],
    }
    for method, points in curves.items():
        cells = (f"{f'{k}: ' * bool(k)}{score:.2f}% in {s:.0f} s" for k, s, score in points)
        yield method, "; ".join(cells), ""
    ratio = curves["SVC(C=10)"][0][1] / np.median(times)
    yield "SVC's time over our median", f"{ratio:.0f}×", "≥ 20×"
    if settings.plots is not None:
        title = "MNIST on two cores: fit 60,000 images, predict 10,000"
        draw(settings.plots / "mnist-frontier.png", curves, title, "test accuracy, %")


def _ours(n_clusters: int) -> Any:
    return raykern.MultiscaleClassifier(n_clusters=n_clusters, backend="ray", random_state=0)


def _nystroem(X: np.ndarray, n_centers: int) -> Any:
    """With the kernel that SVC takes by default."""
    features = Nystroem(gamma=1 / (X.shape[1] * X.var()), n_components=n_centers, random_state=0)
    return make_pipeline(features, RidgeClassifier(0.01, copy_X=False))


def _point(label: object, model: Any, *data: np.ndarray) -> Point:
    fitting = timed(model.fit, *data[:2])[1]
    accuracy, predicting = timed(model.score, *data[2:])
    return str(label), fitting + predicting, 100 * accuracy
