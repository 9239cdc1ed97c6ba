"""Gradient descent with an exact line search: the paper's Algorithm 3."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from raykern.columns.checks import require_option
from raykern.search.results import warn_unconverged


@dataclass(frozen=True)
class DescentResult:
    x: np.ndarray
    value: float
    converged: bool
    n_iter: int


def line_descent(
    function: Callable[[np.ndarray], float],
    gradient: Callable[[np.ndarray], ArrayLike],
    start: ArrayLike,
    *,
    tolerance: float = 1e-6,
    max_iter: int = 1000,
) -> DescentResult:
    """x ← x − λ ∇J(x) until |∇J| ≤ tolerance, with λ where J stops falling along that line."""
    require_option("tolerance", tolerance, number_from=0)
    require_option("max_iter", max_iter, count_from=1)
    x, step = np.array(start, dtype=float), 1.0
    for done in range(max_iter + 1):
        direction = np.asarray(gradient(x), dtype=float)
        if direction.shape != x.shape or not np.isfinite(direction).all():
            raise ValueError(f"gradient must return finite numbers of shape {x.shape}.")
        converged = bool(np.linalg.norm(direction) <= tolerance)
        if converged or done == max_iter:
            break
        step = _line_minimum(function, gradient, x, direction, step)
        x = x - step * direction
    if not converged:
        warn_unconverged("Line descent", "raise max_iter.")
    return DescentResult(x, float(function(x)), converged, done)


def _line_minimum(
    function: Callable, gradient: Callable, x: np.ndarray, direction: np.ndarray, step: float
) -> float:
    def fall(length: float) -> float:
        return float(np.vdot(gradient(x - length * direction), direction))

    for _ in range(20):
        if not fall(step) > 0:
            break
        step *= 2
    if fall(step) < 0:
        step = brentq(fall, 0, step, xtol=1e-12 * step, disp=False) or step
    value = function(x)
    for _ in range(60):  # the root may lie beyond a hill, or outside the function's domain
        if function(x - step * direction) <= value + 1e-14 * abs(value):
            break
        step /= 2
    return step
