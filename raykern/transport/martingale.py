"""The entropic martingale coupling: πᵢⱼ ∝ exp(vⱼ + hᵢ·yⱼ), with rows that sum to one.

v makes the columns sum to one, and hᵢ brings Σⱼ πᵢⱼ yⱼ to xᵢ. In high dimension xᵢ lies outside the
hull of the sample Y, so that constraint is a penalty. Both minimise the convex function

    Σᵢ [log Σⱼ exp(vⱼ + hᵢ·yⱼ) − hᵢ·xᵢ + penalty |hᵢ|² / 2] − Σⱼ vⱼ.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from raykern.columns.moments import principal_axes
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores
from raykern.transport.transitions import Transition

PENALTY_PER_COLUMN = 0.003
MEAN_TOLERANCE = 0.02  # of the optimality conditions, in standard deviations of Y


class _Coupling:
    def __init__(self, Y: np.ndarray, h: np.ndarray, v: np.ndarray):
        self._left, self._right = np.column_stack([h, np.ones(len(h))]), np.column_stack([Y, v])

    def _strips(self, use: Callable[[slice, np.ndarray, np.ndarray, np.ndarray], tuple]) -> list:
        """`use(rows, w, sums, log sums)` for π[rows] = w / sums, on every core."""
        n = len(self._left)

        def strip(rows: slice) -> tuple:
            weights = self._left[rows] @ self._right.T
            peaks = weights.max(axis=1, keepdims=True)
            weights -= peaks
            np.exp(weights, out=weights)
            sums = weights.sum(axis=1, keepdims=True)
            return use(rows, weights, sums, peaks + np.log(sums))

        def share(block: slice) -> list:
            """Results by row are joined, and those by column added up."""
            by_row, by_column = [], 0.0
            for part in row_slices(block.stop - block.start, 8 * n, 2 << 20):
                first, second = strip(slice(block.start + part.start, block.start + part.stop))
                by_row.append(first)
                by_column = by_column + second
            return [np.concatenate(by_row), by_column]

        by_row, by_column = zip(*map_on_cores(share, row_slices(n, 1, max(256, -(-n // 16)))))
        return [np.concatenate(by_row), sum(by_column)]

    def forward(self, g: np.ndarray) -> np.ndarray:
        return self._strips(lambda rows, w, sums, logs: (w @ g / sums, 0))[0]

    def adjoint(self, f: np.ndarray) -> np.ndarray:
        return self._strips(lambda rows, w, sums, logs: (logs, w.T @ (f[rows] / sums)))[1]

    def moments(self, Y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Σ log sums, π Y and the column sums, in one pass."""
        by_row, columns = self._strips(
            lambda rows, w, sums, logs: (np.hstack([logs, w @ Y / sums]), w.T @ (1 / sums))
        )
        return float(by_row[:, 0].sum()), by_row[:, 1:], columns[:, 0]


def martingale_transition(
    X: np.ndarray, Y: np.ndarray, tolerance: float, max_iter: int
) -> Transition:
    """For centred clouds, which are whitened first so that no column's units matter."""
    size = np.where(Y.any(axis=0), Y.std(axis=0), 1.0)
    squares, axes = principal_axes(Y / size, 1e-10)
    X, Y = (cloud / size @ (axes / np.sqrt(squares / len(Y))) for cloud in (X, Y))
    (n, d), penalty = X.shape, PENALTY_PER_COLUMN * X.shape[1]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        v, h = flat[:n], flat[n:].reshape(n, d)
        logs, means, columns = _Coupling(Y, h, v).moments(Y)
        value = logs - np.vdot(h, X) + penalty * np.vdot(h, h) / 2 - v.sum()
        return value, np.concatenate([columns - 1, (means - X + penalty * h).ravel()])

    options = {"maxiter": max_iter, "gtol": MEAN_TOLERANCE, "ftol": 0, "maxcor": 8}
    start = np.zeros(n * (d + 1))
    optimum = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    h = optimum.x[n:].reshape(n, d)
    v, steps, fitted = _fit_columns(Y, h, optimum.x[:n], tolerance, max_iter)
    coupling, converged = _Coupling(Y, h, v), optimum.status != 1 and fitted
    return Transition(coupling.forward, coupling.adjoint, converged, optimum.nit + steps)


def _fit_columns(
    Y: np.ndarray, h: np.ndarray, v: np.ndarray, tolerance: float, max_iter: int
) -> tuple[np.ndarray, int, bool]:
    """Proportional fitting with Anderson's acceleration. It resolves finer than the objective."""
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for done in range(max_iter):
        misfit = np.log(_Coupling(Y, h, v).adjoint(np.ones((len(v), 1)))[:, 0] + 1e-300)
        if np.abs(misfit).max() <= tolerance:
            return v, done, True
        if history and misfit @ misfit > 4 * history[-1][1] @ history[-1][1]:
            history = []
        history = [*history[-10:], (v - misfit, misfit)]
        moves, changes = (np.diff(series, axis=0).T for series in zip(*history))
        v = v - misfit - moves @ np.linalg.lstsq(changes, misfit, rcond=1e-8)[0]
    return v, max_iter, False
