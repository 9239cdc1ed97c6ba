"""Land temperatures under clouds, against GPBoost's Vecchia approximation."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from gpboost import GPModel
from scipy.stats import norm

import raykern
from jobs.benchmarks.harness import Heading, Row, Settings, smooth_rows, timed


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
    settings.warm("local").close()
    if settings.quick:
        X, y, Z, truth = *smooth_rows(180, 2), *smooth_rows(200, 2, seed=1)
    else:
        X, y, Z, truth = (part.astype(float) for part in settings.split("satellite"))
    runs = [timed(_ours, X, y, Z, seed) for seed in range(settings.size(5, 1))]
    ours = np.array([_scores(truth, *answers) for answers, _ in runs])
    assert ours[:, 0].max() < truth.std(), "the fit is wrong"
    answers, seconds = timed(_vecchia, X, y, Z)
    yield Heading("", "raykern, over five seeds", "GPBoost")
    forms = {"RMSE": ".3f", "CRPS": ".3f", "95% intervals cover": ".1%"}
    for (title, form), own, peer in zip(forms.items(), ours.T, _scores(truth, *answers)):
        yield title, f"{own.min():{form}} to {own.max():{form}}", f"{peer:{form}}"
    times = [took for _, took in runs]
    yield "time", f"{min(times):.0f} to {max(times):.0f} s", f"{seconds:.0f} s"
    if settings.plots is not None:
        _draw(settings.plots / "satellite.png", X, y, Z, *runs[0][0])


def _draw(path: Path, X: np.ndarray, y: np.ndarray, Z: np.ndarray, *answers: np.ndarray) -> None:
    from matplotlib.figure import Figure

    across, up = (np.unique(own, return_inverse=True) for own in np.vstack([X, Z]).round(5).T)

    def image(known: Any, filled: Any) -> np.ndarray:
        pixels = np.full((len(up[0]), len(across[0])), np.nan)
        pixels[up[1], across[1]] = np.append(
            np.broadcast_to(known, len(X)), np.broadcast_to(filled, len(Z))
        )
        return pixels

    warmth = {"cmap": "inferno", "vmin": np.quantile(y, 0.002), "vmax": np.quantile(y, 0.998)}
    panels: dict[str, Any] = {
        "Measured; clouds hide the rest": (image(y, np.nan), warmth),
        "The gaps filled": (image(y, answers[0]), warmth),
        "Their standard deviation": (image(np.nan, answers[1]), {"cmap": "viridis"}),
    }
    figure = Figure(figsize=(12, 2.7), dpi=110, layout="constrained")
    for place, (title, (pixels, look)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, 3, place, title=title, xticks=[], yticks=[])
        drawn = axes.imshow(pixels, origin="lower", interpolation="nearest", **look)
        if place > 1:
            figure.colorbar(drawn, label="°C", shrink=0.85)
    figure.savefig(path)
