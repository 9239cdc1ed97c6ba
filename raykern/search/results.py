"""How a search says that it ran out of steps, or of digits."""

import warnings

PROVEN = 1e-6  # of the cost: the largest duality gap of an exact method that is called converged


def warn_unconverged(what: str, remedy: str) -> None:
    _warn(
        f"{what} stopped at its limit before converging. The result is valid, but more steps "
        f"would improve it: {remedy}"
    )


def check_proof(cost: float, duality_gap: float) -> bool:
    """Whether an exact method's duality gap is small enough to prove its cost. If not, it warns."""
    if min(duality_gap, cost) <= PROVEN * cost:
        return True
    _warn(
        "Rounding may hide a cheaper plan, since the clouds are very wide beside the distances "
        "that are moved; see lower_bound. Drop far outliers, or plan far-apart groups one by one."
    )
    return False


def _warn(message: str) -> None:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and workers never warn

    warnings.warn(message, ConvergenceWarning, stacklevel=5)
