"""The c-transform: each row's best columns at given prices, without the whole cost matrix."""

from typing import NamedTuple

import numpy as np

from raykern.kernels.base import Kernel
from raykern.parallel.chunks import row_slices
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.search.costs import costs_between, is_compiled
from raykern.search.price_tree import NO_TREE, PriceTree, price_tree, tree_pays
from raykern.search.shortlists import empty_shortlists, fill_lists

TASK_PAIRS, LEAST_TASK_ROWS = 1 << 22, 1024  # a task copies the columns, so it needs many rows
TREE_TASKS = 16


class BestColumns(NamedTuple):
    """For each row, in the order of cost + price."""

    columns: np.ndarray  # (n, k)
    costs: np.ndarray  # (n, k)
    values: np.ndarray  # (n,) the least cost + price


class _PricedColumns(NamedTuple):
    kernel: Kernel | None
    Y: np.ndarray
    prices: np.ndarray
    tree: PriceTree
    length: int  # of each list


def best_columns(
    kernel: Kernel | None,
    X: np.ndarray,
    Y: np.ndarray,
    prices: np.ndarray,
    count: int,
    pool: Pool | None = None,
) -> BestColumns:
    """By a tree in few dimensions, and by tiles in many, on the pool or else on this process."""
    tree, step = NO_TREE, max(TASK_PAIRS // len(Y), LEAST_TASK_ROWS)
    if kernel is None and tree_pays(min(len(Y), 8 * len(X)), Y.shape[1]):
        tree, step = price_tree(Y, prices), max(len(X) // TREE_TASKS, LEAST_TASK_ROWS)
    with sharing(pool, _PricedColumns(kernel, Y, prices, tree, count), "Pricing") as mapped:
        choices = mapped(_choose, np.array_split(X, -(-len(X) // step)))
    columns, costs = map(np.concatenate, zip(*choices))
    return BestColumns(columns, costs, costs[:, 0] + prices[columns[:, 0]])


def _choose(priced: _PricedColumns, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kernel, Y, prices, tree, length = priced
    tree, prices = PriceTree(*map(np.array, tree)), np.array(prices)  # a search writes to its tree
    is_stored = not is_compiled(kernel)
    columns, costs = [], []
    for rows in row_slices(len(X), len(Y) * is_stored, TASK_PAIRS):
        lists = empty_shortlists(len(X[rows]), len(Y), length)
        fill_lists(costs_between(kernel, X[rows], Y), tree, prices, lists)
        columns.append(lists.columns)
        costs.append(lists.costs)
    return np.concatenate(columns), np.concatenate(costs)
