"""Wide sparse rows, against a linear support vector machine."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.svm import LinearSVC

import raykern
from jobs.benchmarks.harness import Heading, Row, Settings, peak_memory, timed

CELLS = 50  # of a row


def even_columns(n: int, width: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    """Every column is as rare, and has a random slope."""
    X = _counts(rng.integers(width, size=(n, CELLS)), width)
    return X, X @ rng.standard_normal(width) > 0


def documents(n: int, width: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    """Words by Zipf's law, a tenth of which come from the document's one of five topics."""
    shares, topics = 1 / np.arange(10, width // 5 + 10), rng.integers(5, size=n)
    words = rng.choice(width // 5, (n, CELLS), p=shares / shares.sum())
    kinds = np.where(rng.random(words.shape) < 0.1, topics[:, None], rng.choice(5, words.shape))
    return TfidfTransformer().fit_transform(_counts(5 * words + kinds, width)), topics


def _counts(columns: np.ndarray, width: int) -> Any:
    cells = np.arange(len(columns)).repeat(CELLS), columns.ravel()
    return sparse.csr_matrix((np.ones(columns.size), cells), (len(columns), width))


def run(settings: Settings) -> Iterator[Row]:
    settings.warm("local").close()
    n = settings.size(50_000, 100)
    yield Heading("set", "raykern", "`LinearSVC`, tuned")
    for make in even_columns, documents:
        X, y = make(n + n // 5, 50_000, np.random.default_rng(0))
        name = f"{make.__name__.replace('_', ' ')}, {n:,} × 50,000"
        with peak_memory() as peak:
            ours, seconds = timed(raykern.MultiscaleClassifier(random_state=0).fit, X[:n], y[:n])
        measured = f"{ours.score(X[n:], y[n:]):.1%} in {seconds:.0f} s and {peak.total:.1f} GB"
        search = GridSearchCV(LinearSVC(), {"C": [0.001, 0.01, 0.1, 1]}, cv=3)
        peer, seconds = timed(search.fit, X[:n], y[:n])
        yield name, measured, f"{peer.score(X[n:], y[n:]):.1%} in {seconds:.0f} s"
