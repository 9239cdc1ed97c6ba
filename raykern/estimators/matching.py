"""`match`: pair each row of one cloud with a row of another, at the least cost."""

from typing import Any

from numpy.typing import ArrayLike

from raykern.columns.checks import as_clouds, draw_seed, require_option
from raykern.kernels.base import Kernel
from raykern.parallel.backend import Backend
from raykern.transport.duals import duals_of
from raykern.transport.instance import cost_space
from raykern.transport.matcher import Matcher, Matching


def match(
    X: ArrayLike,
    Y: ArrayLike,
    method: str = "auto",
    cost: str = "sqeuclidean",
    backend: str = "auto",
    *,
    kernel: Kernel | str = "auto",
    start: Matching | None = None,
    refine: int | str = "auto",
    time_limit: float | None = None,
    certify: bool = False,
    n_workers: int | None = None,
    random_state: Any = 0,
) -> Matching:
    """For each row of X (n, d), a row σ[i] of Y of its own, at the least mean c(X[i], Y[σ[i]]).

    Y may be the longer, as controls are for cases. The method is then exact.

    Parameters
    ----------
    method : "exact" is optimal and gives a lower bound. "multiscale" solves blocks on the workers
        and is nearly optimal at any size. "swap" ends where no swap of two partners helps.
        "auto" is exact up to 10,000 rows, and multiscale beyond.
    cost : "sqeuclidean" is |x − y|², "euclidean" is |x − y|, "cosine" is 1 − cos(x, y), and
        "kernel" is the discrepancy of `kernel`.
    start : an earlier result for the same rows, which have since moved a little.
    refine : the most rounds after multiscale's first pass, or the most sweeps of swap.
    time_limit : seconds. Multiscale starts no round that it expects to end later.
    certify : whether every method gives a lower bound. It is found after any time limit.
    """
    source, target = as_clouds(X, Y)
    require_enough_partners(len(source), len(target))
    require_option("refine", refine, ["auto"], count_from=0)
    require_option("time_limit", time_limit, [None], number_from=0)
    matcher = Matcher(
        method, Backend(backend, n_workers), draw_seed(random_state), refine, time_limit, certify
    )
    return matcher(*cost_space(cost, kernel, source, target), duals_of(start))


def require_enough_partners(n: int, m: int) -> None:
    if n > m:
        raise ValueError(
            f"A matching gives each row of X its own row of Y, but X has {n} rows and Y has {m}. "
            "Swap them, or use transport_plan or TransportMap, which take samples of any size."
        )
