"""Centre selection."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs

import raykern
from jobs.benchmarks.harness import Row, Settings, peak_memory, timed
from raykern.kernels import Gaussian
from raykern.kernels.scaling import fit_scalings


def clustering_table(method: str) -> tuple[float, float]:
    """The squared discrepancy and the inertia of 128 centres, in the paper's set-up."""
    X = make_blobs(1024, 2, centers=128, random_state=1)[0]
    mapped = fit_scalings(X[:1000], ["erfinv"])[0](X)
    kernel = Gaussian(2 * mapped[:1000].var(axis=0).sum() / np.sqrt(2))
    found = raykern.select_centers(mapped, 128, method, kernel)
    inertia = (
        np.nan if found.indices is None else cdist(X, X[found.indices], "sqeuclidean").min(1).sum()
    )
    return raykern.squared_mmd(found.centers, mapped, kernel), inertia


def run(settings: Settings) -> Iterator[Row]:
    discrepancy, inertia = clustering_table("greedy")
    yield (
        "the paper's table, greedy",
        f"{discrepancy:.6e}, inertia {inertia:.2f}; the authors have 2.531689e-05 and 1028.18",
    )
    yield "the same, subset", f"{clustering_table('subset')[0]:.2e}"
    yield "the same, sharp", f"{clustering_table('sharp')[0]:.2e}"
    yield _against_thinning(settings)
    X, y, X_test, y_test = settings.digits()
    for count, theirs in (settings.size(2048, 100), 97.84), (settings.size(4096, 200), 98.52):
        model = raykern.KernelClassifier(
            n_centers=count, centers="residual", mode="interpolate", backend="local", random_state=0
        )
        seconds = timed(model.fit, X, y)[1]
        yield (
            f"MNIST on {count} residual centres",
            f"{model.score(X_test, y_test):.2%} in {seconds:.0f} s; the authors have {theirs}%",
        )


def _against_thinning(settings: Settings) -> Row:
    from goodpoints import compress

    X, kernel = (
        np.random.default_rng(0).standard_normal((settings.size(100_000, 1100), 10)),
        Gaussian(3),
    )
    # The peer returns the square root of the largest power of four within the rows.
    theirs, their_seconds = timed(
        compress.compresspp_kt, X, b"gaussian", np.array([18.0]), g=4, seed=0
    )
    with peak_memory() as peak:
        ours, seconds = timed(raykern.select_centers, X, len(theirs), "greedy", kernel)
    scores = [raykern.squared_mmd(centers, X, kernel) for centers in (ours.centers, X[theirs])]
    return (
        f"greedy, {len(theirs)} of {len(X):,} × 10 rows, and goodpoints' Compress++ thinning",
        f"{scores[0]:.2e} in {seconds:.0f} s and {peak.total:.1f} GB; "
        f"theirs {scores[1]:.2e} in {their_seconds:.1f} s",
    )
