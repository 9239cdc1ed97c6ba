"""`select_centers` and `squared_mmd`."""

from contextlib import ExitStack, closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from raykern.clustering.discrepancy import squared_discrepancy
from raykern.clustering.selection import (
    CENTER_METHODS,
    DISCREPANCY_METHODS,
    GREEDY_METHODS,
    Centers,
    Selector,
)
from raykern.columns.checks import (
    as_columns,
    as_rows,
    draw_seed,
    require_option,
    require_same_columns,
)
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import (
    checked_kernel,
    in_kernel_units,
    kernel_for_centers,
    untuned_kernel,
)
from raykern.parallel.backend import Backend
from raykern.search.greedy import checked_start
from raykern.search.results import warn_unconverged

TASK_ROWS = 4096  # whose pairs take long enough to be worth a worker


def squared_mmd(X: ArrayLike, Y: ArrayLike, kernel: Kernel | str = "auto") -> float:
    """mean k(X, X) − 2 mean k(X, Y) + mean k(Y, Y): the biased estimate, in bounded memory.

    "auto" is a Gaussian at the median distance of the pooled rows. To compare several samples
    with one reference, pass the same kernel object each time.
    """
    first, second = as_rows(X, "X"), as_rows(Y, "Y")
    require_same_columns(first, second)
    unit_kernel, clouds = in_kernel_units(untuned_kernel(kernel, first, second), first, second)
    return squared_discrepancy(unit_kernel, *clouds)


def select_centers(
    X: ArrayLike,
    n: int,
    method: str = "greedy",
    kernel: Kernel | str = "auto",
    y: ArrayLike | None = None,
    *,
    batch_size: int | None = None,
    start: ArrayLike = (),
    p: float = 2,
    max_iter: int = 1000,
    backend: str = "auto",
    n_workers: int | None = None,
    random_state: Any = 0,
) -> Centers:
    """n centres for the rows of X, as `.centers`, `.indices` and `.converged`.

    Parameters
    ----------
    method : "greedy" adds the row that most lowers `squared_mmd(centers, X, kernel)`; "subset"
        then swaps rows, and "sharp" then moves the centres freely. "residual" adds the row where
        the interpolant of y errs most. "kmeans" and "random" use no kernel.
    kernel : by name, the discrepancy's width follows the spacing that n centres can have.
    batch_size : rows added at a step. By default 1; for "residual", from a shortlist.
    start : row numbers that the greedy steps begin with.
    p : the norm, from 1 to infinity, of a row's errors over the columns of y.
    max_iter : the most sweeps of "subset", and steps of "sharp".
    backend, n_workers : as for `MultiscaleRegressor`, for the discrepancy's pass over all pairs.
    """
    rows = as_rows(X, "X")
    require_option("n", n, count_from=1)
    require_option("method", method, CENTER_METHODS)
    require_option("batch_size", batch_size, [None], count_from=1)
    require_option("p", 1 if p == np.inf else p, number_from=1)
    require_option("max_iter", max_iter, count_from=1)
    checked_kernel(kernel)
    start = checked_start(start, n)
    if n > len(rows) or np.any(start >= len(rows)):
        raise ValueError(f"n={n} or start is beyond the {len(rows)} rows of X.")
    if method not in GREEDY_METHODS and (len(start) or batch_size):
        raise ValueError(f"start and batch_size are for the greedy methods, not {method!r}.")
    targets = None if y is None else as_columns(y, "y", len(rows))
    rng, where = np.random.default_rng(draw_seed(random_state)), Backend(backend, n_workers)
    with ExitStack() as stack:
        pool = None
        if method in DISCREPANCY_METHODS:
            kernel = kernel_for_centers(kernel, rows, n) if isinstance(kernel, str) else kernel
            pool = stack.enter_context(closing(where.open_pool(len(rows) // TASK_ROWS + 1)))
        selector = Selector(method, kernel, batch_size, start, p, max_iter=max_iter, pool=pool)
        chosen = selector(rows, int(n), targets, rng)
    if not chosen.converged:
        warn_unconverged("The choice of centres", "raise max_iter.")
    return chosen
