"""Patches: small sets of rows, at the data's own density, that stand for a cluster in tuning."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.kernels.compiled import squared_norms
from raykern.kernels.scaling import Scaling
from raykern.parallel.chunks import row_slices
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.tuning.sample import Sample

PATCH_ROWS = 192  # an eigensolve of this size takes a few milliseconds
SEARCHED_CELLS = 1 << 23  # a search for neighbours reads them all, once for every 16 patches
TASK_ROWS = 1 << 15  # of a pass over the sample


@dataclass(frozen=True)
class Patch:
    """Distinct rows (m, d), their centred mean targets (m, t), how often each came, and the
    weights of their errors, which undo any preference of the anchors."""

    rows: np.ndarray
    targets: np.ndarray
    counts: np.ndarray
    weights: np.ndarray


def ladder(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """`size` ranks below `count`, in order: all of the first, and then as many in each octave."""
    if count <= size:
        return np.arange(count)
    steps = np.arange(size)
    return steps + ((count - size + 1) ** ((steps + rng.random(size)) / size)).astype(int) - 1


def searched_rows(n_columns: int) -> int:
    """A patch's dense half is thinned in wide data, where density hardly changes with the count."""
    return max(SEARCHED_CELLS // n_columns, 16 * PATCH_ROWS)


def draw_patches(
    points: np.ndarray, anchors: np.ndarray, size: int, share: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """The rows of a patch about each anchor row. It spans `share` of the rows, as a cluster does.

    The first half are the nearest, which show the noise and the roughness. The others are spread
    over the rest of the span, where the kernel must hold too. The points are centred.
    """
    size = min(size, n := len(points))
    rankings = _nearest(points, points[anchors], int(np.clip(share * n, size, n)))[0]
    return [_thinned(ranking, size, rng) for ranking in rankings]


def nearest_rows(
    rows: np.ndarray, anchors: np.ndarray, scalings: list[Scaling], count: int, pool: Pool | None
) -> np.ndarray:
    """The rows' numbers (scalings, anchors, count), the nearest first. Many rows are tasks."""
    parts = [(part.start, rows[part]) for part in row_slices(len(rows), 1, TASK_ROWS)]
    with sharing(pool if len(parts) > 1 else None, (scalings, anchors, count), "Tuning") as mapped:
        places, distances = np.concatenate(mapped(_nearest_in_part, parts), axis=3)
    order = np.argsort(distances, kind="stable")[..., :count]
    return np.take_along_axis(places, order, 2).astype(int)


def _nearest(points: np.ndarray, anchors: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points (anchors, count) in order, and their squared distances less a constant each."""
    norms, places, values = squared_norms(points), [], []
    for batch in row_slices(len(anchors), 1, 16):
        distances = -2 * anchors[batch] @ points.T
        distances += norms
        for row in distances:
            places.append(least(row, count))
            values.append(row[places[-1]])
    return np.array(places), np.array(values)


def _nearest_in_part(
    shared: tuple[list[Scaling], np.ndarray, int], task: tuple[int, np.ndarray]
) -> np.ndarray:
    """`_nearest` among the rows from a first one on, as (2, scalings, anchors, count)."""
    (scalings, anchors, count), (first, rows) = shared, task
    found = [_nearest(scaling(rows), scaling(anchors), count) for scaling in scalings]
    return np.array([(first + places, values) for places, values in found]).swapaxes(0, 1)


def _thinned(ranking: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    return np.append(
        ranking[: size // 2], rng.choice(ranking[size // 2 :], size - size // 2, False)
    )


def random_patches(
    sample: Sample,
    scalings: list[Scaling],
    share: float,
    rng: np.random.Generator,
    usual: int = 10,
    pool: Pool | None = None,
) -> list[Patch]:
    """About the `usual` number, around random rows, or all the rows as one if they are few.

    Nearness is the best rank under any of the scalings, so that they compete fairly.
    """
    n, weights = len(sample), sample.counts**2 / sample.chances

    def patch_of(at: np.ndarray) -> Patch:
        rows, targets = np.ascontiguousarray(sample.rows[at], float), sample.targets[at]
        return Patch(rows, targets - targets.mean(axis=0), sample.counts[at], weights[at])

    if n <= 2.5 * PATCH_ROWS:
        return [replace(patch_of(np.arange(n)), weights=sample.counts)]
    count = min(max(n // PATCH_ROWS, 4), usual) + usual * min(n // 100_000, 5) // 5
    some = np.sort(rng.choice(n, min(n, searched_rows(sample.rows.shape[1])), replace=False))
    anchors = sample.rows[some[stratified_anchors(sample.chances[some], count, rng)]]
    span = int(np.clip(share * sample.repeats * len(some), PATCH_ROWS, len(some)))
    rows = sample.rows if len(some) == n else sample.rows[some]
    rankings = nearest_rows(rows, anchors, scalings, span, pool).swapaxes(0, 1)
    return [patch_of(some[_thinned(_in_turn(each)[:span], PATCH_ROWS, rng)]) for each in rankings]


def stratified_anchors(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in proportion to their chances, so evenly that no share of them is missed by luck."""
    order = rng.permutation(len(chances))
    order = order[np.argsort(chances[order], kind="stable")]
    running = np.cumsum(chances[order])
    return rng.permutation(
        order[np.searchsorted(running, (np.arange(count) + rng.random()) / count * running[-1])]
    )


def _in_turn(rankings: np.ndarray) -> np.ndarray:
    mixed = rankings.T.ravel()
    return mixed[np.sort(np.unique(mixed, return_index=True)[1])]


def least(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` least values, in order. Every 16th value gives a cut-off."""
    some, rank = values[::16], count // 12 + 8
    cut = np.partition(some, rank)[rank] if rank < len(some) else np.inf
    below = np.flatnonzero(values <= cut)
    below = below if len(below) >= count else np.arange(len(values))
    return below[np.argsort(values[below])[:count]]
