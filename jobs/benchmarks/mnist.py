"""MNIST with default options, on Ray."""

import tempfile
from collections.abc import Iterator

import numpy as np
from sklearn.svm import SVC

import raykern
from jobs.benchmarks.harness import Row, Settings, peak_memory, timed, warm


def run(settings: Settings) -> Iterator[Row]:
    X, y, X_test, y_test = settings.digits()
    workers, start_up = timed(warm, "ray")
    yield "starting Ray and its actors, counted apart", f"{start_up:.0f} s", ""
    times, accuracies = [], []
    with workers, peak_memory() as peak, tempfile.TemporaryDirectory() as folder:
        for seed in range(settings.size(3, 1)):
            with raykern.MultiscaleClassifier(backend="ray", random_state=seed) as model:
                fitting = timed(model.fit, X, y)[1]
                labels, predicting = timed(model.predict, X_test)
                model.save(folder)
            times.append(fitting + predicting)
            accuracies.append(np.mean(labels == y_test))
        with raykern.load(folder, backend="ray") as loaded:
            same = np.mean(loaded.predict(X_test) == labels)
    yield "accuracy, by seed", ", ".join(f"{a:.2%}" for a in accuracies), "≥ 98.4%"
    yield "tuning + fit + predict, by seed", ", ".join(f"{t:.1f} s" for t in times), ""
    yield "the same labels after save and load", f"{same:.0%}", ""
    yield "peak memory, all processes", f"{peak.total:.1f} GB", "≤ 5 GB"

    peer, fitting = timed(SVC(C=10).fit, X, y)
    accuracy, predicting = timed(peer.score, X_test, y_test)
    yield "`SVC(C=10)`", f"{accuracy:.2%}, {fitting:.0f} s + {predicting:.0f} s", ""
    yield "its time over our median", f"{(fitting + predicting) / np.median(times):.0f}×", "≥ 20×"
