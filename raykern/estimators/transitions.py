"""`transition_matrix`: conditional expectations between two times."""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from raykern.columns import cells
from raykern.columns.checks import as_rows, require_option, require_width
from raykern.estimators.matching import match
from raykern.files.frames import as_table
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import checked_kernel, in_kernel_units, untuned_kernel
from raykern.linalg.operators import linear_operator
from raykern.parallel.backend import Backend
from raykern.search.results import warn_unconverged
from raykern.transport.martingale import martingale_transition
from raykern.transport.martingale_check import contradiction
from raykern.transport.regression import Regression, probe_payoffs, smoother_for
from raykern.transport.transitions import Transition, best_width, nadaraya_watson, pi_transition

METHODS = ("martingale", "regression", "pi", "nadaraya_watson")


def transition_matrix(
    X: ArrayLike,
    Y: ArrayLike,
    method: str = "martingale",
    *,
    kernel: Kernel | str = "auto",
    tolerance: float = 1e-7,
    max_iter: int | None = None,
    backend: str = "auto",
    n_workers: int | None = None,
) -> LinearOperator:
    """P, (n, n), with (P @ g(Y))[i] ≈ E[g(Y) | X = X[i]].

    X and Y, (n, d) each, are samples at an earlier and a later time. P is never held whole. It has
    `.converged` and `.n_iter`, and `.at(X_new)` gives its rows for other states.

    Parameters
    ----------
    method : "regression" is for any process, and needs Y[i] to be the future of X[i]. The others
        take the centred samples for a martingale, and are doubly stochastic. "martingale" has no
        negative entry and needs no pairing of the rows. "pi" needs none either, but has negative
        entries. "nadaraya_watson" has none, and needs the pairing.
    kernel : for "regression" and "nadaraya_watson". Given by name, its width is tuned.
    tolerance : on the row and column sums; for "pi", on what is left of X − P Y.
    max_iter : by default 1000, or for "pi", whose steps are cheap, 100,000.
    backend, n_workers : as for `MultiscaleRegressor`. The workers stay for as long as P does.
    """
    earlier, later, where = as_rows(X, "X"), as_rows(Y, "Y"), Backend(backend, n_workers)
    require_option("method", method, METHODS)
    if len(earlier) != len(later) or (earlier.shape != later.shape and method != "regression"):
        raise ValueError(
            f"X and Y must have the same shape; got {earlier.shape} and {later.shape}."
        )
    require_option("tolerance", tolerance, number_from=0)
    require_option("max_iter", max_iter, [None], count_from=1)
    checked_kernel(kernel)
    if kernel != "auto" and method not in ("regression", "nadaraya_watson"):
        raise ValueError("A kernel is used only with method='regression' or 'nadaraya_watson'.")
    names = table.names if (table := as_table(X)) and table.named else []
    if method == "regression":
        regression = Regression(earlier, later, where, kernel)
        return _operator(
            Transition(*regression.at(None), True, 1), earlier.shape, names, regression.at
        )
    states, probes = earlier.copy(), probe_payoffs(later)
    transition = _of_martingale(earlier, later, method, kernel, tolerance, max_iter, where)
    if not transition.converged:
        warn_unconverged("The transition matrix", "raise max_iter.")
    interpolant = cache(lambda: smoother_for(states, transition.forward(probes), where, "auto", 0))

    def interpolated(Z: np.ndarray) -> tuple[Callable, Callable]:
        forward, adjoint = interpolant().at(Z)
        return lambda g: forward(transition.forward(g)), lambda f: transition.adjoint(adjoint(f))

    return _operator(transition, states.shape, names, interpolated)


def _operator(
    transition: Transition,
    shape: tuple[int, ...],
    names: list[str],
    rows_at: Callable[[np.ndarray], tuple],
) -> LinearOperator:
    n, d = shape

    def at(X_new: ArrayLike) -> LinearOperator:
        """(len(X_new), n): its product with g(Y) estimates E[g(Y) | X = X_new[i]]."""
        if names and (table := as_table(X_new, "X_new")) and table.named:
            X_new = cells.matrix(table, table.find_all(names))
        rows = require_width(as_rows(X_new, "X_new"), "X_new", d)
        return linear_operator((len(rows), n), *rows_at(rows))

    operator = linear_operator((n, n), transition.forward, transition.adjoint)
    operator.converged, operator.n_iter = bool(transition.converged), int(transition.n_iter)
    operator.at = at
    return operator


def _of_martingale(
    X: np.ndarray,
    Y: np.ndarray,
    method: str,
    kernel: Kernel | str,
    tolerance: float,
    max_iter: int | None,
    backend: Backend,
) -> Transition:
    # A constant column's mean has a rounding error, which whitening would blow up.
    X, Y = ((rows - rows.mean(axis=0)) * (np.ptp(rows, axis=0) > 0) for rows in (X, Y))
    if (fault := contradiction(X, Y)) is not None:
        warnings.warn(
            f"The rows are no martingale, which method={method!r} takes them for: {fault}. If "
            "Y[i] is the future of X[i], use method='regression'.",
            stacklevel=3,
        )
    if method == "martingale":
        return martingale_transition(X, Y, tolerance, max_iter or 1000, backend)
    if method == "pi":
        indices = match(X, Y, backend=backend.backend, n_workers=backend.n_workers).indices
        return pi_transition(X, Y, indices, tolerance, max_iter or 100_000)
    chosen, (X, Y) = in_kernel_units(untuned_kernel(kernel, X, Y), X, Y)
    width = 1.0 if callable(kernel) else best_width(chosen, X, Y)
    return nadaraya_watson(chosen, X / width, Y / width, tolerance, max_iter or 1000)
