"""How a search says that it ran out of steps."""

import warnings


def warn_unconverged(what: str, remedy: str) -> None:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and workers never warn

    warnings.warn(
        f"{what} stopped at its limit before converging. The result is valid, but more steps "
        f"would improve it: {remedy}",
        ConvergenceWarning,
        stacklevel=4,
    )
