"""Patches: small sets of rows, at the data's own density, that stand for a cluster in tuning."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.kernels.compiled import squared_norms
from raykern.kernels.scaling import Scaling
from raykern.parallel.chunks import row_slices
from raykern.tuning.sample import Sample

PATCH_ROWS = 192  # an eigensolve of this size takes a few milliseconds
SEARCHED_CELLS = 1 << 23  # a search for neighbours reads them all, once for every 16 patches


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
    clouds: list[np.ndarray], anchors: np.ndarray, size: int, share: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """The rows of a patch about each anchor row. It spans `share` of the rows, as a cluster does.

    The first half are the nearest, which show the noise and the roughness. The others are spread
    over the rest of the span, where the kernel must hold too. `clouds` are the same rows, centred,
    under each of several metrics; nearness is the best rank under any, so that they compete fairly.
    """
    n, size = len(clouds[0]), min(size, len(clouds[0]))
    span, norms = int(np.clip(share * n, size, n)), list(map(squared_norms, clouds))

    def nearest(batch: slice) -> list[np.ndarray]:
        ranked = []
        for points, own_norms in zip(clouds, norms):
            distances = -2 * points[anchors[batch]] @ points.T  # less a constant for each anchor
            distances += own_norms
            ranked.append([least(row, span) for row in distances])
        return ranked[0] if len(clouds) == 1 else [_in_turn(each)[:span] for each in zip(*ranked)]

    rankings, inner = sum(map(nearest, row_slices(len(anchors), 1, 16)), []), size // 2
    return [np.append(f[:inner], rng.choice(f[inner:], size - inner, False)) for f in rankings]


def random_patches(
    sample: Sample, scalings: list[Scaling], share: float, rng: np.random.Generator, usual: int = 10
) -> list[Patch]:
    """About the `usual` number, around random rows, or all the rows as one if they are few."""
    n, weights = len(sample), sample.counts**2 / sample.chances

    def patch_of(at: np.ndarray) -> Patch:
        rows, targets = np.ascontiguousarray(sample.rows[at], float), sample.targets[at]
        return Patch(rows, targets - targets.mean(axis=0), sample.counts[at], weights[at])

    if n <= 2.5 * PATCH_ROWS:
        return [replace(patch_of(np.arange(n)), weights=sample.counts)]
    count = min(max(n // PATCH_ROWS, 4), usual) + usual * min(n // 100_000, 5) // 5
    pool = np.sort(rng.choice(n, min(n, searched_rows(sample.rows.shape[1])), replace=False))
    clouds = [scaling(sample.rows[pool]) for scaling in scalings]
    anchors = stratified_anchors(sample.chances[pool], count, rng)
    patches = draw_patches(clouds, anchors, PATCH_ROWS, share * sample.repeats, rng)
    return [patch_of(pool[patch]) for patch in patches]


def stratified_anchors(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in proportion to their chances, so evenly that no share of them is missed by luck."""
    order = rng.permutation(len(chances))
    order = order[np.argsort(chances[order], kind="stable")]
    running = np.cumsum(chances[order])
    return rng.permutation(
        order[np.searchsorted(running, (np.arange(count) + rng.random()) / count * running[-1])]
    )


def _in_turn(rankings: tuple[np.ndarray, ...]) -> np.ndarray:
    mixed = np.column_stack(rankings).ravel()
    return mixed[np.sort(np.unique(mixed, return_index=True)[1])]


def least(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` least values, in order. Every 16th value gives a cut-off."""
    some, rank = values[::16], count // 12 + 8
    cut = np.partition(some, rank)[rank] if rank < len(some) else np.inf
    below = np.flatnonzero(values <= cut)
    below = below if len(below) >= count else np.arange(len(values))
    return below[np.argsort(values[below])[:count]]
