"""Images as rows of pixels, and the stage that makes coordinates of those."""

import math
import operator
from typing import Any, Protocol

import numpy as np

from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing

Shape = tuple[int, ...]


class ImageStage(Protocol):
    @property
    def shape(self) -> Shape: ...

    def __call__(self, X: np.ndarray) -> np.ndarray: ...

    def blocks(self, n_rows: int) -> list[slice]:
        """Runs of rows that take a bounded memory."""


def staged(stage: ImageStage, X: np.ndarray, pool: Pool | None) -> np.ndarray:
    """stage(X), on the workers."""
    with sharing(pool, stage, "Convolving") as mapped:
        return np.concatenate(mapped(operator.call, [X[rows] for rows in stage.blocks(len(X))]))


def checked_shape(given: Any) -> Shape | None:
    """(height, width, channels)."""
    if given is None:
        return None
    sides = tuple(given) if np.iterable(given) else ()
    if len(sides) not in (2, 3) or not all(
        isinstance(n, int | np.integer) and n > 0 for n in sides
    ):
        raise ValueError(
            f"image_shape must be (height, width) or (height, width, channels); got {given!r}."
        )
    return (*map(int, sides), 1)[:3]


def as_rows(X: Any, shape: Shape) -> Any:
    """A stack of images as a row for each. Anything else stays as it is."""
    if isinstance(X, list) and X and np.ndim(X[0]) > 1:
        X = np.asarray(X)
    given: Shape = tuple(getattr(X, "shape", ()))
    if len(given) < 3:
        return X
    if (*given[1:], 1)[:3] != shape or len(given) > 4:
        raise ValueError(f"The images have the shape {given[1:]}, but image_shape is {shape}.")
    return np.reshape(np.asarray(X), (given[0], math.prod(shape)))
