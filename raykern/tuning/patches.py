"""Small patches of the data, at its own density, to tune on."""

from dataclasses import dataclass

import numpy as np

from raykern.kernels.scaling import Scaling
from raykern.linalg.repeats import distinct_rows, mean_by_slot
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores

SIZE = 192
SEARCHED_CELLS = 1 << 23


@dataclass(frozen=True)
class Neighbourhood:
    """Distinct rows (m, d), their centred mean targets (m, t), and how often each came."""

    rows: np.ndarray
    targets: np.ndarray
    counts: np.ndarray


def draw_neighbourhoods(
    X: np.ndarray,
    targets: np.ndarray,
    scalings: list[Scaling],
    share: float,
    rng: np.random.Generator,
) -> list[Neighbourhood]:
    """Patches that each span `share` of the rows, as a cluster does.

    Half of a patch is the rows nearest to a random row, which show the noise and the roughness.
    The other half is spread over the rest of its span, where the kernel must hold too. Nearness
    is the best rank under any of the scalings, so that they compete on the same rows.
    """
    if len(X) <= 2.5 * SIZE:
        return [_merge(X, targets)]
    count = int(np.clip(len(X) // SIZE, 4, 10) + 2 * min(len(X) // 100_000, 5))
    # A patch's dense half is thinned in wide data, where density hardly changes with the count.
    searched = min(len(X), max(SEARCHED_CELLS // X.shape[1], 16 * SIZE))
    pool = np.sort(rng.choice(len(X), searched, replace=False))
    anchors = X[rng.choice(pool, count, replace=False)]
    span = int(np.clip(share * searched, SIZE, searched))
    ranked = map_on_cores(lambda scaling: _nearest(X, pool, anchors, scaling, span), scalings)
    patches = []
    for by_scaling in zip(*ranked):
        in_turn = np.column_stack(by_scaling).ravel()
        near = in_turn[np.sort(np.unique(in_turn, return_index=True)[1])][:span]
        outer = rng.choice(near[SIZE // 2 :], SIZE // 2, replace=False)
        chosen = np.concatenate([near[: SIZE // 2], outer])
        patches.append(_merge(X[chosen], targets[chosen]))
    return patches


def _nearest(
    X: np.ndarray, pool: np.ndarray, anchors: np.ndarray, scaling: Scaling, count: int
) -> list[np.ndarray]:
    """For each anchor, the `count` rows of the pool nearest to it, nearest first."""
    centers = scaling(anchors)
    distances = np.empty((len(anchors), len(pool)))  # squared, less a constant for each anchor
    for rows in row_slices(len(pool), 8 * X.shape[1]):
        points = scaling(X[pool[rows]])
        distances[:, rows] = np.einsum("ij,ij->i", points, points) - 2 * centers @ points.T
    nearest = [np.argpartition(row, count - 1)[:count] for row in distances]
    return [pool[near[np.argsort(row[near])]] for near, row in zip(nearest, distances)]


def _merge(rows: np.ndarray, targets: np.ndarray) -> Neighbourhood:
    rows = np.ascontiguousarray(rows, float)
    first, slots = distinct_rows(rows)
    means, counts = mean_by_slot(targets, slots)
    return Neighbourhood(rows[first], means - means.mean(axis=0), counts)
