"""The order in which columns are drawn, and what each is drawn from."""

import numpy as np

from raykern.sampling.triangular.marginals import Marginal

MOST_PREDICTORS = 64
MOST_ROWS = 4096


def drawing_order(
    marginals: list[Marginal], given: list[int], sources: dict[int, int], phases: dict[int, int]
) -> list[int]:
    """Categories, and then numbers from the coarsest, so that rounding upsets no tight relation.

    A category that cuts a number into bands follows that number, which `sources` names. A phase
    comes before the date that `phases` names, since it is no finer.
    """

    def coarseness(j: int) -> tuple[bool, int, bool, int, bool]:
        marginal = marginals[i := sources.get(j, j)]
        return marginal.support is not None, len(marginal.values), i not in phases, i, i != j

    return sorted(set(range(len(marginals))).difference(given), key=coarseness)


def associations(cells: np.ndarray, marginals: list[Marginal]) -> np.ndarray:
    """(d, d): the largest correlation of two columns' levels, missing values, ranks and spreads."""
    parts = []
    for column, marginal in zip(cells[:: len(cells) // MOST_ROWS + 1].T, marginals):
        if marginal.support is None:
            parts.append(marginal.commonest[:8, None] == column)
        else:
            ranks = np.nan_to_num(marginal.ranks(column) - 0.5)
            signals = [ranks, np.abs(ranks), np.isnan(column)]
            parts.append(np.array(signals[: 2 + marginal.has_missing]))
    rows = np.vstack(parts).astype(float)
    rows -= rows.mean(axis=1, keepdims=True)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-9
    starts = np.cumsum([0, *map(len, parts[:-1])])
    return np.maximum.reduceat(np.maximum.reduceat(np.abs(rows @ rows.T), starts), starts, axis=1)


def parent_of(
    j: int, before: list[int], slots: np.ndarray, marginals: list[Marginal]
) -> int | None:
    """The finest earlier column that fixes this one, or of which this category is a refinement.

    `slots` (d, n) are the cells' positions among their columns' values.
    """
    size = len(marginals[j].values) + marginals[j].has_missing
    is_category = marginals[j].support is None
    for i in sorted(before, key=lambda i: -len(marginals[i].values)):
        other_size = len(marginals[i].values) + marginals[i].has_missing
        fine, coarse = (i, j) if other_size >= size else (j, i)
        if min(other_size, size) < 2 or 3 * max(other_size, size) > slots.shape[1]:
            continue
        if (marginals[fine].support is None or is_category) and (fine == i or is_category):
            image = np.empty(max(other_size, size), int)
            image[slots[fine]] = slots[coarse]
            if np.array_equal(image[slots[fine]], slots[coarse]):
                return i
    return None
