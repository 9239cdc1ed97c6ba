"""What resident factors make cheap."""

from collections.abc import Iterator

import numpy as np

import raykern
from jobs.benchmarks.harness import Row, Settings, timed
from jobs.benchmarks.real_tables import diamonds, flights, one_hot_split


def run(settings: Settings) -> Iterator[Row]:
    X, y, X_test, y_test = settings.digits()
    model = raykern.MultiscaleClassifier(backend="local", random_state=0)
    model.fit(X[:999], y[:999]).partial_fit(X[-9:], y[-9:])  # loads the compiled code
    fitting = timed(model.fit, X, y)[1]
    accuracy = model.score(X_test, y_test)
    seconds = timed(model.refit, 9 - y)[1]
    change = 100 * (model.score(X_test, 9 - y_test) - accuracy)
    measured = f"{fitting / seconds:.1f}× faster ({seconds:.1f} s), {change:+.2f} points"
    yield "MNIST, `refit` against a new fit", measured, "≥ 8×, within 0.1"
    first = len(X) * 100 // 101
    seconds = timed(model.fit(X[:first], y[:first]).partial_fit, X[first:], y[first:])[1]
    change = 100 * (model.score(X_test, y_test) - accuracy)
    measured = f"{fitting / seconds:.1f}× faster ({seconds:.1f} s), {change:+.2f} points"
    yield "MNIST, `partial_fit` of 1% more rows against a new fit", measured, "≥ 4×, within 0.1"
    model.close()

    for table in diamonds, flights:
        X, X_test, y, y_test = one_hot_split(*table(), settings.size(10**6, 600))
        regressor = raykern.MultiscaleRegressor(backend="local", random_state=0)
        mean, std = regressor.fit(X, y).predict(X_test, return_std=True)
        covered, error = (
            np.mean(np.abs(mean - y_test) <= 1.96 * std),
            np.sqrt(np.mean((mean - y_test) ** 2)),
        )
        yield (
            f"95% intervals, {table.__name__}",
            f"cover {covered:.1%}; RMSE {error:.4g}",
            "92 to 98%",
        )
