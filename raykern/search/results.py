"""How a search says that it ran out of steps, or of digits."""

import warnings


def warn_unconverged(what: str, remedy: str) -> None:
    _warn(
        f"{what} stopped at its limit before converging. The result is valid, but more steps "
        f"would improve it: {remedy}"
    )


def warn_of_rounding() -> None:
    _warn(
        "Rounding may hide a cheaper plan, since the clouds are very wide beside the distances "
        "that are moved; see lower_bound. Drop far outliers, or plan far-apart groups one by one."
    )


def _warn(message: str) -> None:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and workers never warn

    warnings.warn(message, ConvergenceWarning, stacklevel=5)
