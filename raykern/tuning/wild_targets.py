"""Targets that are wildly out, such as a slip of units, which a squared loss would follow."""

import warnings
from collections.abc import Callable

import numpy as np

from raykern.kernels.compiled import squared_norms
from raykern.kernels.scaling import Scaling

FAR, APART = 8, 3  # times the usual deviation from the median; times the largest that is not far
LEAST_ROWS = 20
MOST_CHECKED, NEIGHBOURS = 16, 4
SUPPORT = 0.2  # of a target's deviation: with a neighbour so far out, it is a peak of the function


def warn_of_wild_targets(
    X: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray | None,
    scaling: Scaling,
    names: list[str] | None,
    where: Callable[[int], str],
) -> None:
    for t, values in enumerate(targets.T if len(X) >= LEAST_ROWS else ()):
        deviations = values - np.median(values)
        sizes = np.abs(deviations)
        if np.count_nonzero(sizes) < LEAST_ROWS:
            continue
        near = sizes <= FAR * np.quantile(sizes[sizes > 0], 0.9, method="lower")
        felt = sizes if weights is None else sizes * np.minimum(weights, 1)
        suspects = np.flatnonzero(felt > APART * sizes[near].max())
        worst = suspects[np.argsort(-sizes[suspects])[:MOST_CHECKED]]
        if (row := _first_alone(X, deviations, scaling, worst)) is not None:
            name = f" {names[t]!r}" if names else f" {t}" * (targets.shape[1] > 1)
            more = f" {len(suspects) - 1:,} more may be as wrong." * (len(suspects) > 1)
            warnings.warn(
                f"The target{name} is {values[row]:.6g} at {where(row)}, far outside "
                f"{values[near].min():.6g} to {values[near].max():.6g}, and its neighbours are not."
                f"{more} Such values bend the fit: mend them, or give loss='huber'.",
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
