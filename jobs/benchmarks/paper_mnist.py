"""MNIST in the paper's setting: L1 kernel, erfinv map, hard partition, interpolation."""

from collections.abc import Iterator

import raykern
from jobs.benchmarks.harness import Heading, Row, Settings, timed


def run(settings: Settings) -> Iterator[Row]:
    X, y, X_test, y_test = settings.digits()
    yield Heading("in the paper's setting", "raykern", "its authors")
    for count, theirs in (20, 97.03), (80, 96.63):
        model = raykern.MultiscaleClassifier(
            "l1", 0, "erfinv", count, overlap=0, n_centers=count, backend="local", random_state=0
        )
        fitting = timed(model.fit, X, y)[1]
        accuracy, predicting = timed(model.score, X_test, y_test)
        measured = f"{accuracy:.2%} in {fitting + predicting:.0f} s"
        yield f"{count} clusters", measured, f"{theirs}%"
