"""Joint draws, against the exact posterior and over the satellite's gaps."""

from collections.abc import Iterator

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import raykern
from jobs.benchmarks.harness import Row, Settings, smooth_rows, timed
from raykern.kernels import Matern

ALPHA, LENGTH = 0.01, 0.5


def run(settings: Settings) -> Iterator[Row]:
    settings.warm("local").close()
    seeds = range(settings.size(5, 1))
    misses = np.max([_against_exact(settings.size(2000, 200), seed) for seed in seeds], axis=0)
    for count, (mean, variance, correlation) in zip(("one cluster", "four"), misses):
        measured = f"means {mean:.1%}, variances {variance:.1%}, correlations {correlation:.3f}"
        yield f"from the exact posterior, {count}", measured
    if settings.quick:
        X, y, Z, truth = *smooth_rows(400, 2), *smooth_rows(200, 2, seed=1)
    else:
        X, y, Z, truth = (part.astype(float) for part in settings.split("satellite"))
    ratios, covers = np.transpose([_over_gaps(X, y, Z, truth, seed) for seed in seeds])
    yield "100 draws over the gaps: time over the fit's", f"at most {ratios.max():.1f}×"
    measured = f"{covers.min():.1%} to {covers.max():.1%}"
    yield "their middle 95%, with the noise, covers", measured


def _against_exact(n: int, seed: int) -> list[list[float]]:
    """Root mean square differences at 100 pairs of neighbours, for one cluster and for four."""
    rng, prior = np.random.default_rng(seed), kernels.Matern(LENGTH, "fixed", 1.5)
    X, Z = rng.uniform(-1, 1, (n, 2)), rng.uniform(-0.9, 0.9, (100, 2))
    Z = np.vstack([Z, Z + 0.04])
    y = np.linalg.cholesky(prior(X) + ALPHA * np.eye(n)) @ rng.standard_normal(n)
    mean, covariance = (
        GaussianProcessRegressor(prior, alpha=ALPHA).fit(X, y).predict(Z, False, True)
    )
    std, found = np.sqrt(covariance.diagonal()), []
    for count in 1, 4:
        model = raykern.MultiscaleRegressor(Matern(1.5, LENGTH), ALPHA, None, count, coarse=None)
        draws = model.set_params(random_state=seed).fit(X, y).sample_y(Z, 2 * n, seed)
        misses = (
            (draws.mean(axis=1) - mean) / std,
            draws.var(axis=1) / std**2 - 1,
            (np.corrcoef(draws) - covariance / np.outer(std, std)).diagonal(100),
        )
        found.append([np.sqrt(np.mean(miss**2)) for miss in misses])
    assert np.max(found) < 1, "the draws are wrong"
    return found


def _over_gaps(
    X: np.ndarray, y: np.ndarray, Z: np.ndarray, truth: np.ndarray, seed: int
) -> tuple[float, float]:
    model, fitting = timed(raykern.MultiscaleRegressor(random_state=seed).fit, X, y)
    draws, drawing = timed(model.sample_y, Z, 100, seed)
    # Where the rows are dense, nearly all of std is noise.
    noise = np.median(model.predict(X[:: len(X) // 400], return_std=True)[1])
    draws += noise * np.random.default_rng(seed).standard_normal(draws.shape)
    low, high = np.quantile(draws, [0.025, 0.975], axis=1, method="weibull")
    return drawing / fitting, float(np.mean((low <= truth) & (truth <= high)))
