"""Patches: small sets of rows, at the data's own density, that stand for a cluster in tuning."""

from dataclasses import dataclass

import numpy as np

from raykern.kernels.compiled import squared_norms
from raykern.kernels.scaling import Scaling
from raykern.linalg.repeats import distinct_rows, mean_by_slot
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores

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
            ranked.append([_least(row, span) for row in distances])
        return ranked[0] if len(clouds) == 1 else [_in_turn(each)[:span] for each in zip(*ranked)]

    found, inner = sum(map_on_cores(nearest, row_slices(len(anchors), 1, 16)), []), size // 2
    return [np.append(f[:inner], rng.choice(f[inner:], size - inner, False)) for f in found]


def random_patches(
    X: np.ndarray,
    targets: np.ndarray,
    density: np.ndarray | None,
    scalings: list[Scaling],
    share: float,
    rng: np.random.Generator,
) -> list[Patch]:
    """4 to 20 patches about random rows, or all the rows as one if they are few.

    `density` is that of `anchor_density`.
    """
    if len(X) <= 2.5 * PATCH_ROWS:
        return [_merged(X, targets, np.ones(len(X)))]
    count = int(np.clip(len(X) // PATCH_ROWS, 4, 10) + 2 * min(len(X) // 100_000, 5))
    pool = np.sort(rng.choice(len(X), min(len(X), searched_rows(X.shape[1])), replace=False))
    rows, density = X[pool], None if density is None else density[pool]
    if density is None:
        anchors, density = rng.choice(len(pool), count, replace=False), np.ones(len(pool))
    else:
        anchors = stratified_anchors(density, count, rng)
    patches = draw_patches([scaling(rows) for scaling in scalings], anchors, PATCH_ROWS, share, rng)
    return [_merged(rows[patch], targets[pool[patch]], 1 / density[patch]) for patch in patches]


def stratified_anchors(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in proportion to their chances, so evenly that no share of them is missed by luck."""
    order = rng.permutation(len(chances))
    order = order[np.argsort(chances[order], kind="stable")]
    running = np.cumsum(chances[order])
    return rng.permutation(
        order[np.searchsorted(running, (np.arange(count) + rng.random()) / count * running[-1])]
    )


def _merged(rows: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> Patch:
    rows = np.ascontiguousarray(rows, float)
    first, slots = distinct_rows(rows)
    means, counts = mean_by_slot(targets, slots)
    return Patch(rows[first], means - means.mean(axis=0), counts, weights[first])


def _in_turn(rankings: tuple[np.ndarray, ...]) -> np.ndarray:
    mixed = np.column_stack(rankings).ravel()
    return mixed[np.sort(np.unique(mixed, return_index=True)[1])]


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` least values, in order. Every 16th value gives a cut-off."""
    some, rank = values[::16], count // 12 + 8
    cut = np.partition(some, rank)[rank] if rank < len(some) else np.inf
    found = np.flatnonzero(values <= cut)
    found = found if len(found) >= count else np.arange(len(values))
    return found[np.argsort(values[found])[:count]]
