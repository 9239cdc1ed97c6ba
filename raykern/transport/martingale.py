"""The entropic martingale coupling: πᵢⱼ ∝ exp(vⱼ + hᵢ·yⱼ), with rows that sum to one.

v makes the columns sum to one, and hᵢ brings Σⱼ πᵢⱼ yⱼ to xᵢ. In high dimension xᵢ lies outside the
hull of the sample Y, so that constraint is a penalty. Both minimise the convex function

    Σᵢ [log Σⱼ exp(vⱼ + hᵢ·yⱼ) − hᵢ·xᵢ + penalty |hᵢ|² / 2] − Σⱼ vⱼ.
"""

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np
from scipy.optimize import minimize

from raykern.columns.moments import principal_axes
from raykern.parallel.backend import Backend
from raykern.parallel.chunks import row_slices
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.transport.transitions import Transition

PENALTY_PER_COLUMN = 0.003
MEAN_TOLERANCE = 0.02  # of the optimality conditions, in standard deviations of Y

TASKS, LEAST_TASK_ROWS = 16, 512
# From a strip's weights w, with π = w / sums, its log sums, its own values, and the columns': the
# results by row, which are joined, and those by column, which are added up.
_Use = Callable[..., tuple[np.ndarray, np.ndarray | float]]


def _forward(w: np.ndarray, sums: np.ndarray, _: np.ndarray, __: None, g: np.ndarray) -> tuple:
    return w @ g / sums, 0.0


def _adjoint(w: np.ndarray, sums: np.ndarray, logs: np.ndarray, f: np.ndarray, _: None) -> tuple:
    return logs, w.T @ (f / sums)


def _moments(w: np.ndarray, sums: np.ndarray, logs: np.ndarray, _: None, Y: np.ndarray) -> tuple:
    return np.hstack([logs, w @ Y / sums]), w.T @ (1 / sums)


def _strips(use: _Use, columns: tuple, rows: tuple) -> tuple[np.ndarray, np.ndarray | float]:
    (right, shared), (left, own) = columns, rows
    by_row, by_column = [], 0.0
    for strip in row_slices(len(left), 8 * len(right), 2 << 20):
        weights = left[strip] @ right.T
        weights -= (peaks := weights.max(axis=1, keepdims=True))
        sums = np.exp(weights, out=weights).sum(axis=1, keepdims=True)
        first, second = use(weights, sums, peaks + np.log(sums), own[strip], shared)
        by_row.append(first)
        by_column = by_column + second  # type: ignore[assignment]
    return np.concatenate(by_row), by_column


class _Coupling:
    def __init__(self, Y: np.ndarray, h: np.ndarray, v: np.ndarray, pool: Pool):
        self._left, self._right = np.column_stack([h, np.ones(len(h))]), np.column_stack([Y, v])
        self._pool = pool

    def _pass(self, use: _Use, own: np.ndarray | None, shared: np.ndarray | None) -> tuple:
        """On the workers, or in this process if those have gone."""
        n, pool = len(self._left), self._pool if self._pool.usable() else None
        own = np.empty((n, 0)) if own is None else own
        blocks = row_slices(n, 1, max(LEAST_TASK_ROWS, -(-n // TASKS)))
        with sharing(pool, (self._right, shared), "Coupling") as mapped:
            results = mapped(partial(_strips, use), [(self._left[at], own[at]) for at in blocks])
        by_row, by_column = zip(*results)
        return np.concatenate(by_row), sum(by_column)

    def forward(self, g: np.ndarray) -> np.ndarray:
        return self._pass(_forward, None, g)[0]

    def adjoint(self, f: np.ndarray) -> np.ndarray:
        return self._pass(_adjoint, f, None)[1]

    def moments(self, Y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Σ log sums, π Y and the column sums, in one pass."""
        by_row, columns = self._pass(_moments, None, Y)
        return float(by_row[:, 0].sum()), by_row[:, 1:], columns[:, 0]


def martingale_transition(
    X: np.ndarray, Y: np.ndarray, tolerance: float, max_iter: int, backend: Backend
) -> Transition:
    """For centred clouds. Its products keep the workers."""
    pool = backend.open_pool(-(-len(X) // LEAST_TASK_ROWS))
    with ExitStack() as unless_kept:
        unless_kept.callback(pool.close)
        coupling, converged, steps = _solved(X, Y, tolerance, max_iter, pool)
        weakref.finalize(coupling, unless_kept.pop_all().close).atexit = False
    return Transition(coupling.forward, coupling.adjoint, converged, steps)


def _solved(
    X: np.ndarray, Y: np.ndarray, tolerance: float, max_iter: int, pool: Pool
) -> tuple[_Coupling, bool, int]:
    """The clouds are whitened first, so that no column's units matter."""
    size = np.where(Y.any(axis=0), Y.std(axis=0), 1.0)
    squares, axes = principal_axes(Y / size, 1e-10)
    X, Y = (cloud / size @ (axes / np.sqrt(squares / len(Y))) for cloud in (X, Y))
    (n, d), penalty = X.shape, PENALTY_PER_COLUMN * X.shape[1]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        v, h = flat[:n], flat[n:].reshape(n, d)
        logs, means, columns = _Coupling(Y, h, v, pool).moments(Y)
        value = logs - np.vdot(h, X) + penalty * np.vdot(h, h) / 2 - v.sum()
        return value, np.concatenate([columns - 1, (means - X + penalty * h).ravel()])

    options = {"maxiter": max_iter, "gtol": MEAN_TOLERANCE, "ftol": 0, "maxcor": 8}
    start = np.zeros(n * (d + 1))
    optimum = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    h = optimum.x[n:].reshape(n, d)
    v, steps, fitted = _fit_columns(Y, h, optimum.x[:n], tolerance, max_iter, pool)
    return _Coupling(Y, h, v, pool), optimum.status != 1 and fitted, optimum.nit + steps


def _fit_columns(
    Y: np.ndarray, h: np.ndarray, v: np.ndarray, tolerance: float, max_iter: int, pool: Pool
) -> tuple[np.ndarray, int, bool]:
    """Proportional fitting with Anderson's acceleration. It resolves finer than the objective."""
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for done in range(max_iter):
        misfit = np.log(_Coupling(Y, h, v, pool).adjoint(np.ones((len(v), 1)))[:, 0] + 1e-300)
        if np.abs(misfit).max() <= tolerance:
            return v, done, True
        if history and misfit @ misfit > 4 * history[-1][1] @ history[-1][1]:
            history = []
        history = [*history[-10:], (v - misfit, misfit)]
        moves, changes = (np.diff(series, axis=0).T for series in zip(*history))
        v = v - misfit - moves @ np.linalg.lstsq(changes, misfit, rcond=1e-8)[0]
    return v, max_iter, False
