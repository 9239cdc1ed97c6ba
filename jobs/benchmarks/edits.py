"""Lifting a bar from handwritten digits."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.svm import SVC

import raykern
from jobs.benchmarks.harness import Heading, Row, Settings

WAYS = {"the default, 8 latents": None, "`latent_dim=784`": 784}


def run(settings: Settings) -> Iterator[Row]:
    images, digits, reader_images, reader_digits = settings.digits()
    reader, n = SVC(C=10).fit(reader_images, reader_digits), settings.size(1000, 200)
    scores: dict[str, list[list[float]]] = {}
    for seed in range(settings.size(3, 1)):
        rows = np.random.default_rng(seed).permutation(len(images))[: n + n // 5]
        clean, is_on = images[rows].astype(float), np.append(np.arange(n) % 2, np.ones(n // 5)) > 0
        edits = _edits(barred := with_bar(clean, is_on), is_on, n, seed) | {"without a bar": clean}
        for name, edited in edits.items():
            scores.setdefault(name, []).append([])
            for some in np.flatnonzero(is_on[:n]), np.arange(n, len(rows)):
                error = np.sqrt(np.mean((edited[some] - clean[some]) ** 2))
                scores[name][-1] += [reader.score(edited[some], digits[rows[some]]), error]
        if settings.plots is not None and not seed:
            shown = [barred, *(edits[name] for name in WAYS), clean]
            _draw(settings.plots / "mnist-edit.png", [each[n : n + 10] for each in shown])
    yield Heading("edit", "fitted rows: digit kept", "error", "new rows: digit kept", "error")
    for name, each in scores.items():
        yield name, *map(format, np.mean(each, axis=0), [".1%", ".3f"] * 2)


def with_bar(images: np.ndarray, is_on: np.ndarray) -> np.ndarray:
    """Across the middle, about a tenth of the height."""
    side = round(np.sqrt(images.shape[1]))
    lines = np.arange(images.shape[1]) // side - (side // 2 - 2)
    return np.where(np.outer(is_on, (lines >= 0) & (lines < max(side // 9, 1))), 1.0, images)


def _edits(barred: np.ndarray, is_on: np.ndarray, n: int, seed: int) -> dict[str, np.ndarray]:
    labels, edits = np.where(is_on, "on", "off"), {}
    for name, width in WAYS.items():
        sampler = raykern.ConditionalSampler(width, backend="local", random_state=seed)
        edits[name] = sampler.fit(labels[:n], barred[:n]).decode(
            "off", sampler.encode(labels, barred)
        )
    difference = barred[:n][is_on[:n]].mean(axis=0) - barred[:n][~is_on[:n]].mean(axis=0)
    return edits | {"subtracting the mean difference": barred - difference}


def _draw(path: Path, lines: list[np.ndarray]) -> None:
    from matplotlib.figure import Figure

    side = round(np.sqrt(lines[0].shape[1]))
    figure = Figure(figsize=(8, 3.2), dpi=100, layout="constrained")
    axes = figure.add_subplot(title="The bar is lifted from digits that were not fitted", xticks=[])
    picture = np.vstack([np.hstack(list(line.reshape(-1, side, side))) for line in lines])
    axes.imshow(picture, cmap="gray_r", vmin=0, vmax=1)
    names = ["given", "8 latents", "784 latents", "the truth"]
    axes.set_yticks(side * (np.arange(len(lines)) + 0.5), names)
    figure.savefig(path)
