"""Conditional expectations by regression, and the rows of any transition matrix at new states.

A payoff is not known when the kernel is chosen, so that is tuned on calls that stand for them all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raykern.data.dataset import Dataset
from raykern.data.rows import Rows
from raykern.linalg.least_squares import ROUNDING, pseudo_inverse_root, trend_axes
from raykern.multiscale.hosted import fit_hosted
from raykern.multiscale.smoother import Smoother
from raykern.parallel.backend import Backend
from raykern.parallel.chunks import row_slices
from raykern.tuning.options import Options

CALLS = 8  # on baskets of random weights, with strikes from the first quartile to the third
ROWS_PER_CONTROL, MOST_CONTROLS = 50, 512  # each adds noise as a parameter does, and takes time


def probe_payoffs(Y: np.ndarray) -> np.ndarray:
    standard = (Y - Y.mean(axis=0)) / np.where(np.ptp(Y, axis=0), Y.std(axis=0), 1)
    baskets = standard @ np.random.default_rng(0).standard_normal((Y.shape[1], CALLS))
    strikes = np.quantile(baskets, np.linspace(0.25, 0.75, CALLS), axis=0).diagonal()
    return np.maximum(baskets - strikes, 0)


def smoother_for(
    X: np.ndarray, targets: np.ndarray, backend: Backend, kernel: object, alpha: float | str
) -> Smoother:
    """No metric is learnt, since it would drop the directions that these targets ignore."""
    options = Options(kernel, alpha, None if callable(kernel) else "standard")
    return Smoother(fit_hosted(Dataset.of(Rows(X, targets)), options, backend)[0], X)


def _with_constant(X: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(X)), (X - X.mean(axis=0)) @ trend_axes(X)])


def _surprises(X: np.ndarray, Y: np.ndarray, backend: Backend) -> np.ndarray:
    """Y − E[Y | X], without the columns that a linear trend gives exactly. Most processes are
    nearly linear in the mean, so the kernel is tuned for what that trend leaves."""
    states = _with_constant(X)
    left = Y - states @ np.linalg.lstsq(states, Y, rcond=None)[0]
    left = left[:, np.ptp(left, axis=0) > ROUNDING * np.abs(Y).max(axis=0)]
    if not left.size:
        return left
    return left - smoother_for(X, left, backend, "auto", "auto").at(None)[0](left)


@dataclass(frozen=True)
class Controls:
    """The products of each row's surprises, Y − E[Y | X], with 1 and with its state. Their
    conditional mean is zero, so they are control variates: a hedge that takes most of a payoff's
    noise, and leaves its expectation."""

    surprises: np.ndarray  # (n, e)
    states: np.ndarray  # (n, k)
    root: np.ndarray  # of the products' inverse Gram matrix

    @staticmethod
    def of(X: np.ndarray, surprises: np.ndarray) -> "Controls":
        most = min(len(X) // ROWS_PER_CONTROL, MOST_CONTROLS)
        surprises = (surprises / np.abs(surprises).max(axis=0))[:, :most]
        states = _with_constant(X)
        states = states if states.shape[1] * surprises.shape[1] <= most else states[:, :1]
        gram = np.zeros((count := states.shape[1] * surprises.shape[1], count))
        for rows in row_slices(len(X), 8 * count) if count else ():
            products = (surprises[rows, :, None] * states[rows, None]).reshape(-1, count)
            gram += products.T @ products
        return Controls(surprises, states, pseudo_inverse_root(gram) if count else gram)

    def explained(self, values: np.ndarray) -> np.ndarray:
        """The projection of each column of values (n, t) on the products."""

        def of_column(column: np.ndarray) -> np.ndarray:
            sums = (self.surprises.T * column) @ self.states
            hedge = (self.root @ (self.root.T @ sums.ravel())).reshape(sums.shape)
            return np.einsum("ne,ne->n", self.surprises, self.states @ hedge.T)

        return np.column_stack([of_column(column) for column in values.T])


class Regression:
    """g ↦ S (g − H (g − S g)), for the smoother S and the projection H on the controls."""

    def __init__(self, X: np.ndarray, Y: np.ndarray, backend: Backend, kernel: object):
        self._controls = Controls.of(X, _surprises(X, Y, backend))
        self._smoother = smoother_for(X, probe_payoffs(Y), backend, kernel, "auto")
        self._at_rows = self._smoother.at(None)

    def at(self, Z: np.ndarray | None) -> tuple[Callable, Callable]:
        """As `Smoother.at`."""
        (smooth, smooth_back), explained = self._at_rows, self._controls.explained
        last, last_back = self._at_rows if Z is None else self._smoother.at(Z)

        def transposed(values: np.ndarray) -> np.ndarray:
            hedged = explained(spread := last_back(values))
            return spread - hedged + smooth_back(hedged)

        return lambda g: last(g - explained(g - smooth(g))), transposed
