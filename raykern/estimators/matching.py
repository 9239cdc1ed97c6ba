"""`match`: pair each row of one cloud with a row of another, at the least cost."""

from typing import Any

from numpy.typing import ArrayLike

from raykern.columns.checks import as_clouds, draw_seed, require_option
from raykern.kernels.base import Kernel
from raykern.parallel.backend import Backend
from raykern.transport.matcher import Matcher, Matching, cost_space


def match(
    X: ArrayLike,
    Y: ArrayLike,
    method: str = "auto",
    cost: str = "sqeuclidean",
    backend: str = "auto",
    *,
    kernel: Kernel | str = "auto",
    refine: int | str = "auto",
    time_limit: float | None = None,
    certify: bool = False,
    n_workers: int | None = None,
    random_state: Any = 0,
) -> Matching:
    """The permutation σ that minimises the mean of c(X[i], Y[σ[i]]), for X and Y (n, d).

    Parameters
    ----------
    method : "exact" is optimal and gives a lower bound. "multiscale" solves blocks on the workers
        and is nearly optimal at any size. "swap" ends where no swap of two partners helps.
        "auto" is exact up to 10,000 rows, and multiscale beyond.
    cost : "sqeuclidean" is |x − y|²; "kernel" is the discrepancy of `kernel`.
    refine : the most rounds after multiscale's first pass, or the most sweeps of swap.
    time_limit : seconds. Multiscale starts no round that it expects to end later.
    certify : whether every method gives a lower bound. It is found after any time limit.
    """
    source, target = as_clouds(X, Y)
    if len(source) != len(target):
        raise ValueError(
            f"A matching needs clouds of equal size; X has {len(source)} rows and Y has "
            f"{len(target)}. transport_plan and TransportMap take unequal samples."
        )
    require_option("refine", refine, ["auto"], count_from=0)
    require_option("time_limit", time_limit, [None], number_from=0)
    matcher = Matcher(
        method, Backend(backend, n_workers), draw_seed(random_state), refine, time_limit, certify
    )
    return matcher(*cost_space(cost, kernel, source, target))
