"""`transition_matrix`: conditional expectations between two times of a martingale."""

from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from raykern.columns.checks import as_rows, require_option
from raykern.estimators.matching import match
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import checked_kernel, in_kernel_units, untuned_kernel
from raykern.linalg.operators import linear_operator
from raykern.search.results import warn_unconverged
from raykern.transport.martingale import martingale_transition
from raykern.transport.transitions import best_width, nadaraya_watson, pi_transition


def transition_matrix(
    X: ArrayLike,
    Y: ArrayLike,
    method: str = "martingale",
    *,
    kernel: Kernel | str = "auto",
    tolerance: float = 1e-7,
    max_iter: int | None = None,
) -> LinearOperator:
    """A doubly stochastic P, (n, n), with (P @ g(Y))[i] ≈ E[g(Y) | X = X[i]].

    X and Y, (n, d) each, are samples at an earlier and a later time. Each is centred first. P is
    never held whole, and has `.converged` and `.n_iter`.

    Parameters
    ----------
    method : "martingale" has no negative entry and needs no pairing of the rows. "pi" needs none
        either, but has negative entries. "nadaraya_watson" has none, and needs Y[i] to be the
        future of X[i].
    kernel : for "nadaraya_watson". Given by name, its width is the one that brings P Y nearest X.
    tolerance : on the row and column sums; for "pi", on what is left of X − P Y.
    max_iter : by default 1000, or for "pi", whose steps are cheap, 100,000.
    """
    earlier, later = as_rows(X, "X"), as_rows(Y, "Y")
    if earlier.shape != later.shape:
        raise ValueError(
            f"X and Y must have the same shape; got {earlier.shape} and {later.shape}."
        )
    require_option("method", method, ["martingale", "pi", "nadaraya_watson"])
    require_option("tolerance", tolerance, number_from=0)
    require_option("max_iter", max_iter, [None], count_from=1)
    checked_kernel(kernel)
    if kernel != "auto" and method != "nadaraya_watson":
        raise ValueError("A kernel is used only with method='nadaraya_watson'.")
    earlier, later = earlier - earlier.mean(axis=0), later - later.mean(axis=0)
    if method == "martingale":
        transition = martingale_transition(earlier, later, tolerance, max_iter or 1000)
    elif method == "pi":
        indices = match(earlier, later).indices
        transition = pi_transition(earlier, later, indices, tolerance, max_iter or 100_000)
    else:
        chosen, (earlier, later) = in_kernel_units(
            untuned_kernel(kernel, earlier, later), earlier, later
        )
        width = 1.0 if callable(kernel) else best_width(chosen, earlier, later)
        transition = nadaraya_watson(
            chosen, earlier / width, later / width, tolerance, max_iter or 1000
        )
    if not transition.converged:
        warn_unconverged("The transition matrix", "raise max_iter.")
    operator = linear_operator((len(later), len(later)), transition.forward, transition.adjoint)
    operator.converged, operator.n_iter = bool(transition.converged), int(transition.n_iter)
    return operator
