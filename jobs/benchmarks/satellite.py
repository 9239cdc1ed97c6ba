"""Land temperatures under clouds, against GPBoost's Vecchia approximation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gpboost import GPModel
from scipy.stats import norm

import raykern
from jobs.benchmarks.harness import Row, Settings, smooth_rows, timed, warm


def _ours(X: np.ndarray, y: np.ndarray, Z: np.ndarray, seed: int) -> Any:
    return raykern.MultiscaleRegressor(random_state=seed).fit(X, y).predict(Z, return_std=True)


def _vecchia(X: np.ndarray, y: np.ndarray, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An exponential kernel on 20 neighbours, and a linear trend."""
    model = GPModel(gp_coords=X, cov_function="exponential", gp_approx="vecchia", num_neighbors=20)
    known, asked = (np.column_stack([np.ones(len(rows)), rows]) for rows in (X, Z))
    model.fit(y, known)
    found = model.predict(gp_coords_pred=Z, X_pred=asked, predict_var=True, predict_response=True)
    return found["mu"], np.sqrt(found["var"])


def _scores(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> list[float]:
    """RMSE, the continuous ranked probability score, and the cover of 95% intervals."""
    z = (truth - mean) / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return [np.sqrt(np.mean((truth - mean) ** 2)), crps.mean(), np.mean(np.abs(z) < 1.96)]


def run(settings: Settings) -> Iterator[Row]:
    warm("local").close()
    if settings.quick:
        X, y, Z, truth = *smooth_rows(400, 2), *smooth_rows(200, 2, seed=1)
    else:
        X, y, Z, truth = (part.astype(float) for part in settings.split("satellite"))
    runs = [timed(_ours, X, y, Z, seed) for seed in range(settings.size(5, 1))]
    ours = np.array([_scores(truth, *answers) for answers, _ in runs])
    assert ours[:, 0].max() < truth.std(), "the fit is wrong"
    answers, seconds = timed(_vecchia, X, y, Z)
    titles, targets = ("RMSE", "CRPS", "95% intervals cover"), ("≤ 1.62", "≤ 0.82", "0.93 to 0.97")
    for title, own, peer, target in zip(titles, ours.T, _scores(truth, *answers), targets):
        yield title, f"{own.min():.3f} to {own.max():.3f}; GPBoost has {peer:.3f}", target
    slowest = max(took for _, took in runs)
    measured = f"{seconds / slowest:.1f}× ({seconds:.0f} and {slowest:.0f} s)"
    yield "GPBoost's time over our slowest seed's", measured, "≥ 10×"
