"""Images as coordinates on which a kernel tolerates small shifts and distortions.

Filters are learnt from patches, without the targets (Coates, Lee and Ng, 2011). The roots of their
pooled responses are turned to their leading principal axes.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from raykern.data.images import Shape
from raykern.kernels.convolution import pooled_responses, tents
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores, one_blas_thread

LONGEST_SIDE = 40  # pixels; a larger image is shrunk, so that a filter still sees a stroke
GRID, CELL = 7, 3  # the most cells along a side, and the fewest pixels along a cell
AXES = 256  # that are kept; twice as many gained nothing on digits or clothes
SAMPLE_IMAGES, PATCHES, ROUNDS = 4000, 20_000, 10  # to learn the axes and the filters from
WHITENING_FLOOR = 0.03  # of the patches' mean variance, so that the pixels' noise is not blown up
EVENING = 0.4  # the power of its spread by which each axis is divided


@dataclass(frozen=True)
class Convolution:
    """Rows of pixels (n, height × width × channels) ↦ coordinates (n, k)."""

    shape: Shape
    levels: np.ndarray  # (2, channels): the pixels' mean and spread
    grid: Shape
    filters: np.ndarray  # (p, p, channels, count)
    bias: np.ndarray
    axes: np.ndarray  # (responses, k), in float32
    offset: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        def block(rows: slice) -> np.ndarray:
            return self.responses(X[rows]) @ self.axes + self.offset

        return np.concatenate(map_on_cores(block, self.blocks(len(X))))

    def blocks(self, n_rows: int) -> list[slice]:
        n_responses = 2 * len(self.bias) * math.prod(self.grid)
        return list(row_slices(n_rows, 8 * math.prod(self.shape) + 4 * n_responses, 8 << 20))

    def responses(self, X: np.ndarray) -> np.ndarray:
        images = _prepared(X, self.shape, self.levels)
        pooled = pooled_responses(images, self.filters, self.bias, self.grid).reshape(len(X), -1)
        return np.sqrt(pooled, out=pooled)

    def to_arrays(self) -> dict[str, np.ndarray]:
        names = "shape", "levels", "grid", "filters", "bias", "axes", "offset"
        return {name: np.asarray(getattr(self, name)) for name in names}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "Convolution":
        fields: dict[str, Any] = {name: tuple(arrays[name].tolist()) for name in ("shape", "grid")}
        return Convolution(**(dict[str, Any](arrays) | fields))


@one_blas_thread()  # so that its rounding does not depend on the number of cores
def learn_convolution(X: np.ndarray, shape: Shape, n_filters: int) -> Convolution:
    if X.shape[1] != math.prod(shape):
        raise ValueError(
            f"image_shape={shape} makes {math.prod(shape):,} values, but a row has {X.shape[1]:,}."
        )
    rng = np.random.default_rng(0)
    X = X[np.sort(rng.permutation(len(X))[:SAMPLE_IMAGES])]
    some = X[:: X.size // (1 << 22) + 1].reshape(-1, shape[2]).astype(float)
    ranges = np.ptp(some, axis=0)
    levels = np.array([some.mean(axis=0), np.where(ranges > 0, ranges, 1)])
    blocks = row_slices(len(X), 8 * X.shape[1])
    images = np.concatenate([_prepared(X[rows], shape, levels) for rows in blocks])
    grid = tuple(min(GRID, math.ceil(side / CELL)) for side in images.shape[1:3])
    stage = Convolution(shape, levels, grid, *_filters(images, n_filters, rng), X[:0], X[:0])
    responses = np.concatenate(
        map_on_cores(stage.responses, map(X.__getitem__, stage.blocks(len(X))))
    )
    mean = responses.mean(axis=0)
    axes = _evened_axes(responses - mean)
    return replace(stage, axes=axes, offset=-mean @ axes)


def _prepared(X: np.ndarray, shape: Shape, levels: np.ndarray) -> np.ndarray:
    """Images (n, h, w, channels) in float32, of about unit range, and small enough."""
    images = np.clip((X.reshape(-1, *shape) - levels[0]) / levels[1], -1e6, 1e6)
    for axis, side in enumerate(shape[:2], 1):
        if (factor := math.ceil(side / LONGEST_SIDE)) > 1:
            shrunk = np.tensordot(tents(side, side // factor), images, (1, axis))
            images = np.moveaxis(shrunk, 0, axis)
    return images.astype(np.float32)


def _filters(
    images: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """And their bias. They are spherical k-means of whitened patches, of either sign."""
    size = 5 if max(images.shape[1:3]) >= 16 else 3
    padded = np.pad(images, [(0, 0), *2 * [(size // 2, size // 2)], (0, 0)], "edge")
    windows = np.moveaxis(sliding_window_view(padded, (size, size), (1, 2)), 3, -1)
    places = tuple(rng.integers(n, size=PATCHES) for n in images.shape[:3])
    patches = windows[places].reshape(PATCHES, -1).astype(float)
    patches -= (mean := patches.mean(axis=0))
    variances, axes = np.linalg.eigh(patches.T @ patches / PATCHES)
    whitening = axes / np.sqrt(variances + WHITENING_FLOOR * variances.mean() + 1e-12)
    patches = patches @ whitening
    energies = np.square(patches).sum(axis=1) + 1e-12
    centers = _of_unit_length(patches[rng.choice(PATCHES, count, False, energies / energies.sum())])
    for _ in range(ROUNDS):
        matches = patches @ centers.T
        matches *= np.abs(matches).argmax(axis=1)[:, None] == np.arange(count)
        centers = _of_unit_length(centers + matches.T @ patches)
    filters = whitening @ centers.T
    return filters.reshape(size, size, -1, count), -mean @ filters


def _of_unit_length(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30)


def _evened_axes(centred: np.ndarray) -> np.ndarray:
    """With fewer axes than half the rows, or each training row would have one of its own."""
    from sklearn.utils.extmath import randomized_svd

    count = max(min(AXES, len(centred) // 2, centred.shape[1]), 1)
    _, spreads, axes = randomized_svd(centred, count, n_iter=1, random_state=0)
    if not spreads[0]:
        return axes.T[:, :1]
    kept = spreads > 1e-3 * spreads[0]
    return np.ascontiguousarray(axes[kept].T / (spreads[kept] / spreads[0]) ** EVENING, np.float32)
