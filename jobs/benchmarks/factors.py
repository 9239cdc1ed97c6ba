"""What resident factors make cheap."""

from collections.abc import Iterator

import numpy as np
from sklearn.model_selection import train_test_split

import raykern
from jobs.benchmarks.harness import Row, Settings, timed
from jobs.benchmarks.real_tables import diamonds, flights


def run(settings: Settings) -> Iterator[Row]:
    X, y, X_test, y_test = settings.digits()
    raykern.MultiscaleClassifier().fit(X[:999], y[:999]).partial_fit(X[-9:], y[-9:])  # a warm-up
    first, found = len(X) * 100 // 101, []
    for seed in range(settings.size(3, 1)):  # two fits differ by about 0.1 point by chance alone
        with raykern.MultiscaleClassifier(backend="local", random_state=seed) as model:
            fitting = timed(model.fit, X, y)[1]
            accuracy = model.score(X_test, y_test)
            refitting = timed(model.refit, 9 - y)[1]
            found.append([fitting / refitting, model.score(X_test, 9 - y_test) - accuracy])
            adding = timed(model.fit(X[:first], y[:first]).partial_fit, X[first:], y[first:])[1]
            found[-1] += [fitting / adding, model.score(X_test, y_test) - accuracy]
    means = np.mean(found, axis=0).reshape(2, 2)
    for call, (ratio, change) in zip(("refit", "partial_fit"), means):
        measured = f"{ratio:.1f}× faster, {100 * change:+.2f} points"
        yield (f"MNIST, `{call}` against a new fit, mean of 3 seeds", measured)

    for table in diamonds, flights:
        data = (values[: settings.size(10**6, 150)] for values in table())
        X, X_test, y, y_test = train_test_split(*data, test_size=0.1, random_state=0)
        regressor = raykern.MultiscaleRegressor(backend="local", random_state=0)
        mean, std = regressor.fit(X, y).predict(X_test, return_std=True)
        covered = np.mean(np.abs(mean - y_test) <= 1.96 * std)
        yield f"95% intervals, {table.__name__}", f"cover {covered:.1%}"
