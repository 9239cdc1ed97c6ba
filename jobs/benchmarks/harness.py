"""What every benchmark shares: its settings, its clocks and its rows."""

import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import raykern
from raykern.parallel.progress import reporting_to

Row = tuple[str, ...]  # what was measured and its figure, unless a `Heading` says otherwise
UCI_SETS = "pol", "elevators", "kin40k", "protein", "keggdirected"


class Heading(tuple[str, ...]):
    """The titles of the columns of a new table."""

    def __new__(cls, *titles: str) -> "Heading":
        return super().__new__(cls, titles)


@dataclass(frozen=True)
class Settings:
    quick: bool
    mnist: Path | None
    plots: Path | None
    data: Path | None
    # The scoreboard's own: see `python -m jobs.benchmarks --help`.
    seeds: Sequence[int] = (0,)
    only: Sequence[str] = ("",)
    earlier: Path | None = None
    save: Path | None = None
    fits_peers: bool = True

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def warm(self, backend: str) -> Any:
        """Start two workers and load their compiled code. They last while the result is open."""
        X, y = smooth_rows(self.size(10_000, 80), 64)
        options: dict[str, Any] = {
            "n_clusters": self.size(40, 2),
            "backend": backend,
            "n_workers": 2,
        }
        model = raykern.MultiscaleRegressor("gaussian", 0.1, **options).fit(X, y)
        model.predict(X[:500])
        narrow = raykern.MultiscaleRegressor("l1", 0.1, **options).fit(X[:2000, :3], y[:2000])
        narrow.predict(X[:500, :3])
        return model

    def stop_ray(self) -> None:
        """But for a quick run, whose benchmarks share one."""
        if not self.quick:
            sys.modules["ray"].shutdown()

    def split(self, file: str, prefix: str = "") -> list[np.ndarray]:
        """X_train, y_train, X_test, y_test, from an .npz in the data folder."""
        if self.data is None:
            raise SystemExit(f"This benchmark needs --data FOLDER with {file}.npz, or --quick.")
        arrays = np.load(self.data / f"{file}.npz")
        X, y, X_test, y_test = (
            arrays[prefix + k] for k in ("x_train", "y_train", "x_test", "y_test")
        )
        return [X, y.ravel(), X_test, y_test.ravel()]

    def digits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """X_train, y_train, X_test, y_test: MNIST, or in quick mode scikit-learn's digits."""
        if self.quick:
            from sklearn.datasets import load_digits

            X, y = load_digits(return_X_y=True)
            return X[:1400] / 16, y[:1400], X[1400:] / 16, y[1400:]
        if (path := self.mnist or (self.data and self.data / "mnist.npz")) is None:
            raise SystemExit("This benchmark needs --mnist PATH, or --quick.")
        data = np.load(path)
        train, test = (data[k].reshape(-1, 784) / np.float32(255) for k in ("x_train", "x_test"))
        return train, data["y_train"], test, data["y_test"]


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def fastest(repeats: int, work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    return min((timed(work, *arguments) for _ in range(repeats)), key=lambda run: run[1])


@contextmanager
def stage_times() -> Iterator[dict[str, float]]:
    """Seconds in each stage that a fit reports. On Ray they are good to a quarter second."""
    seconds: dict[str, float] = defaultdict(float)
    current, since = "", time.perf_counter()

    def enter(stage: str, *_: Any) -> None:
        nonlocal current, since
        seconds[current] += time.perf_counter() - since
        current, since = stage, time.perf_counter()

    with reporting_to(enter):
        yield seconds
    enter("")


def in_seconds(times: dict[str, float]) -> str:
    return "; ".join(f"{name.lower()} {t:.0f} s" for name, t in times.items() if name and t >= 1)


@dataclass
class Peak:
    """Gigabytes of proportional set size, so that shared pages count once."""

    total: float = 0.0
    by_name: dict[str, float] = field(default_factory=dict)

    def of_driver_and_coordinator(self) -> str:
        coordinator = max(size for name, size in self.by_name.items() if "Coord" in name)
        return f"{self.by_name['driver']:.2f} GB and {coordinator:.2f} GB"


@contextmanager
def peak_memory() -> Iterator[Peak]:
    """Sample this process and its descendants, Ray's included, every second and at the end."""
    peak, done, me = Peak(), threading.Event(), psutil.Process()

    def sample() -> None:
        total = 0.0
        for process in (me, *me.children(recursive=True)):
            with suppress(psutil.Error):
                name = "driver" if process is me else process.name()
                size = process.memory_full_info().pss / 1e9
                peak.by_name[name] = max(peak.by_name.get(name, 0), size)
                total += size
        peak.total = max(peak.total, total)

    def watch() -> None:
        while not done.wait(1):
            sample()

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()
        sample()


def smooth_rows(
    n: int, d: int = 8, noise: float = 0.1, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, d))
    y = np.sin(3 * X[:, 0] * X[:, 1]) + np.cos(X.sum(axis=1))
    return X, y + noise * rng.standard_normal(n)
