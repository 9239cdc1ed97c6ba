"""Synthetic tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import raykern
from jobs.benchmarks.harness import Heading, Row, Settings, timed
from jobs.benchmarks.real_tables import TO_SAMPLE, whole_table
from jobs.benchmarks.synthetic_scores import auc, error_from, nearer, sequential_cart


def run(settings: Settings) -> Iterator[Row]:
    yield Heading("table", "sampler", "AUC", "nearer", "error", "time")
    for name, (package, target, given) in list(TO_SAMPLE.items())[: settings.size(5, 1)]:
        frame = whole_table(package, name)
        n = min(len(frame) // 2, settings.size(8000, 100))
        _ours(frame[: min(n, 4000)], 0)  # which loads the compiled loops
        runs = [_scores(frame, n, target, given, seed) for seed in range(settings.size(3, 1))]
        titles = "raykern", "sequential CART", f"raykern, given {' and '.join(given)}"
        for title, (*scores, seconds) in zip(titles, np.mean(runs, axis=0)):
            cells = (f"{score:.3f}".replace("nan", "") for score in scores)
            yield f"{name}, {n:,} rows" * (title == "raykern"), title, *cells, f"{seconds:.2f} s"


def _ours(fitted: Any, seed: int) -> Any:
    return raykern.Sampler(backend="local", random_state=seed).fit(fitted).sample(len(fitted))


def _scores(frame: Any, n: int, target: str, given: list[str], seed: int) -> list[list[float]]:
    rows = frame.sample(2 * n, random_state=seed)
    fitted, held_out, found = rows[:n], rows[n:], []
    for drawn, seconds in timed(_ours, fitted, seed), timed(sequential_cart, fitted, n, seed):
        error = error_from(drawn, held_out, target) / error_from(fitted, held_out, target)
        found.append([auc(drawn, held_out), nearer(drawn, fitted, held_out), error, seconds])

    def conditional() -> Any:
        sampler = raykern.ConditionalSampler(backend="local", random_state=seed)
        sampler.fit(fitted[given], fitted)
        # From both halves, so that the conditions favour neither; and only labels that it knows.
        x = rows[given][rows[given[0]].isin(fitted[given[0]])].sample(n, random_state=seed)
        return sampler.sample(x, n)

    drawn, seconds = timed(conditional)
    impossible = sum(_impossible(drawn[name], fitted[name]) for name in frame if name not in given)
    assert not impossible, "a sample has an impossible cell"
    return [*found, [auc(drawn, held_out), nearer(drawn, fitted, held_out), np.nan, seconds]]


def _impossible(drawn: Any, real: Any) -> int:
    """Cells out of range, with more decimals, or with a level or blank that no real row has."""
    known, seen = drawn.dropna(), real.dropna()
    wrong = (len(drawn) - len(known)) * (len(seen) == len(real))
    if not pd.api.types.is_numeric_dtype(real):
        return wrong + (~known.isin(seen)).sum()
    decimals = next((k for k in range(10) if seen.round(k).equals(seen)), None)
    is_finer = decimals is not None and known.round(decimals) != known
    return wrong + (~known.between(seen.min(), seen.max()) | is_finer).sum()
