"""Targets that are wildly out, such as a slip of units, which a squared loss would follow."""

import warnings
from collections.abc import Callable

import numpy as np

from raykern.data.rows import Rows
from raykern.kernels.compiled import squared_norms
from raykern.kernels.scaling import Scaling

FAR, APART = 8, 3  # times the usual deviation from the median; times the largest that is not far
LEAST_ROWS = 20
MANY = 0.05  # of the rows: more than slips usually are
JUMP = 6  # times the usual spacing, which a long tail exceeds once in some hundreds
MOST_CHECKED, NEIGHBOURS = 16, 4
SUPPORT = 0.2  # of a target's deviation: with a neighbour so far out, it is a peak of the function


def warn_of_wild_targets(
    rows: Rows,
    scaling: Scaling,
    names: list[str] | None,
    where: Callable[[int], str],
) -> None:
    X, targets, weights = rows.X, rows.targets, rows.weights
    if len(X) < LEAST_ROWS:
        return
    for t, values in enumerate(targets.T):
        deviations = values - np.median(values)
        sizes = np.abs(deviations)
        if np.count_nonzero(sizes) < LEAST_ROWS:
            continue
        near = sizes <= FAR * np.quantile(sizes[sizes > 0], 0.9, method="lower")
        felt = sizes if weights is None else sizes * np.minimum(weights, 1)
        suspects = np.flatnonzero(felt > APART * sizes[near].max())
        suspects = suspects[sizes[suspects] >= _beyond_tail(sizes[sizes > 0])]
        worst = suspects[np.argsort(-sizes[suspects])[:MOST_CHECKED]]
        if (row := _first_alone(X, deviations, scaling, worst)) is not None:
            name = f" {names[t]!r}" if names else f" {t}" * (targets.shape[1] > 1)
            more = f" {len(suspects) - 1:,} more may be as wrong." * (len(suspects) > 1)
            warnings.warn(
                f"The target{name} is {values[row]:.6g} at {where(row)}, far outside "
                f"{values[near].min():.6g} to {values[near].max():.6g}, and its neighbours are not."
                f"{more} Such values bend the fit: mend them, or use Huber's loss, which is "
                "loss='huber' of MultiscaleRegressor and --loss huber of the command. It is "
                "slower, and it predicts too little if such values are real.",
                stacklevel=6,
            )


def _beyond_tail(sizes: np.ndarray) -> float:
    """The least size that lies beyond a jump too wide for a long tail.

    In a Pareto tail, k times the logarithm of the k-th largest over the next is exponential, with
    the same mean for every k (Rényi, 1953).
    """
    top = np.sort(sizes)[::-1][: max(len(sizes) // 5, LEAST_ROWS)]
    spacings = -np.diff(np.log(top)) * np.arange(1, len(top))
    usual = np.mean(np.minimum(spacings, np.quantile(spacings, 0.9)))
    jumps = np.flatnonzero((spacings > JUMP * usual) & (top[:-1] > APART * top[1:]))
    return top[jumps[-1]] if len(jumps) else np.inf


def warn_of_many_wild(wild: np.ndarray, kept: np.ndarray) -> None:
    """`kept` are the targets of the rows that Huber's loss did not find `wild`."""
    if wild.mean() > MANY or (wild.any() and not np.ptp(kept, axis=0).all()):
        warnings.warn(
            f"Huber's loss set aside {wild.mean():.1%} of the targets as wild; the scores leave "
            "them out. If they are signal, such as rare events among zeros, give loss='squared'.",
            stacklevel=6,
        )


def _first_alone(
    X: np.ndarray, deviations: np.ndarray, scaling: Scaling, rows: np.ndarray
) -> int | None:
    points = scaling(X) if len(rows) else X
    for row in rows.tolist():
        distances = squared_norms(points - points[row])
        distances[row] = np.inf
        nearest = np.argpartition(distances, NEIGHBOURS)[:NEIGHBOURS]
        if (deviations[nearest] / deviations[row]).max() < SUPPORT:
            return row
    return None
