"""How a conditional sampler's encoder and decoder take its conditions.

Most conditions only move, stretch or hide columns. They are taken out of the rows, and one latent
then serves them all. One that *shapes* the rows in other ways, as a digit does its image, stays an
input of both maps, and each of its values gets normal latents of its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from raykern.kernels.compiled import squared_norms
from raykern.sampling.effects import Effects
from raykern.sampling.latents import column_units
from raykern.search.pricing import best_columns
from raykern.store.arrays import Arrays, ArraySource
from raykern.transport.smoothing import MOST_AXES, leading_axes

MOST_ROWS, NEIGHBOURS = 1024, 10  # of the search for conditions that shape the rows
# Of a condition with its mean over a row's neighbours: the correlation, in standard errors too.
LEAST_CORRELATION, SIGNIFICANCE = 0.2, 4.0
MOST_FOR_AXES = 4096  # rows


@dataclass(frozen=True)
class Conditioning:
    is_shaping: np.ndarray  # (q,)
    of_rows: Effects  # of the other conditions, on the encoder's input
    of_numbers: Effects  # and on the values that the decoder interpolates
    axes: np.ndarray | None = None  # (width, d), of a latent that is the residuals' scores on them

    @staticmethod
    def of(
        X: np.ndarray, rows: np.ndarray, numbers: np.ndarray | None, may_shape: bool
    ) -> "Conditioning":
        """The `numbers` are None where they are the rows."""
        effects = Effects.of(X, rows, numbers is None)
        is_shaping, is_seen = np.zeros(X.shape[1], bool), np.ones(rows.shape[1], bool)
        for occlusion in effects.occlusions:  # inferred cells would give their label away
            is_seen &= ~occlusion.columns
        if may_shape:
            is_shaping = _shaping(X, effects.removed(X, rows)[:, is_seen | ~is_seen.any()])
        if is_shaping.any():
            effects = Effects.of(X[:, ~is_shaping], rows, numbers is None)
        if numbers is None:
            return Conditioning(is_shaping, effects, effects)
        return Conditioning(is_shaping, effects, Effects.of(X[:, ~is_shaping], numbers, False))

    def with_axes(self, residuals: np.ndarray, width: int) -> "Conditioning":
        """For a latent of more dimensions than a kernel can follow. It keeps a new row's detail."""
        some = residuals[:: len(residuals) // MOST_FOR_AXES + 1]
        _, sizes, axes = np.linalg.svd(some / np.sqrt(len(some)), full_matrices=False)
        axes = (axes * (sizes * (sizes > 1e-8 * sizes[0]))[:, None])[:width]
        return replace(self, axes=np.pad(axes, [(0, width - len(axes)), (0, 0)]))

    def scores(self, residuals: np.ndarray) -> np.ndarray:
        assert self.axes is not None
        variances = squared_norms(self.axes)
        return residuals @ self.axes.T / np.where(variances > 0, variances, 1)

    def inputs(self, X: np.ndarray) -> np.ndarray:
        return X[:, self.is_shaping]

    def residual_rows(self, X: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.of_rows.removed(X[:, ~self.is_shaping], rows)

    def residual_values(self, X: np.ndarray, values: np.ndarray) -> np.ndarray:
        numbers, levels = np.hsplit(values, [len(self.of_numbers.center)])
        return np.hstack([self.of_numbers.removed(X[:, ~self.is_shaping], numbers), levels])

    def values(self, X: np.ndarray, residuals: np.ndarray, latents: np.ndarray) -> np.ndarray:
        """From what the decoder gives for these latents."""
        residuals = residuals if self.axes is None else residuals + latents @ self.axes
        numbers, levels = np.hsplit(residuals, [len(self.of_numbers.center)])
        return np.hstack([self.of_numbers.restored(X[:, ~self.is_shaping], numbers), levels])

    def files(self) -> dict[str, Arrays]:
        files = {"effects": self.of_rows.arrays() | {"is_shaping": self.is_shaping}}
        if self.axes is not None:
            files["effects"]["axes"] = self.axes
        if self.of_numbers is not self.of_rows:
            files["effects-on-numbers"] = self.of_numbers.arrays()
        return files

    @staticmethod
    def restored(files: Mapping[str, ArraySource]) -> "Conditioning | None":
        """None before format 14, whose maps take every condition."""
        if "effects" not in files:
            return None
        of_rows = of_numbers = Effects.from_arrays(arrays := files["effects"].read())
        if "effects-on-numbers" in files:
            of_numbers = Effects.from_arrays(files["effects-on-numbers"].read())
        return Conditioning(arrays["is_shaping"], of_rows, of_numbers, arrays.get("axes"))


def _shaping(X: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """A mask of the conditions that rows with similar residuals still share."""
    some = np.random.default_rng(0).permutation(len(X))[:MOST_ROWS]
    X, points = X[some] - X[some].mean(axis=0), residuals[some] / column_units(residuals[some])
    if points.shape[1] > MOST_AXES:
        points = leading_axes(points, MOST_AXES)
    nearest = best_columns(None, points, points, np.zeros(len(X)), NEIGHBOURS + 1).columns
    around = (X[nearest] * (nearest != np.arange(len(X))[:, None])[:, :, None]).sum(axis=1)
    around -= around.mean(axis=0)
    sizes = np.linalg.norm(X, axis=0) * np.linalg.norm(around, axis=0)
    correlations = (X * around).sum(axis=0) / np.where(sizes > 0, sizes, 1)
    return correlations > max(LEAST_CORRELATION, SIGNIFICANCE * np.sqrt(2 / len(X)))
