"""Monotone maps, column by column, from one sample's distribution to another's."""

import numpy as np

KNOTS = 257  # they are saved in the manifest, for each column


def quantile_knots(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(2, d, KNOTS): the same quantiles of both samples, denser in the tails."""
    levels = (1 - np.cos(np.linspace(0, np.pi, KNOTS))) / 2
    return np.array([np.quantile(rows, levels, axis=0).T for rows in (source, target)])


def through_knots(rows: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Piecewise linear, with a slope of one beyond the ends."""
    beyond = rows - np.clip(rows, knots[0, :, 0], knots[0, :, -1])
    return beyond + np.column_stack(list(map(np.interp, rows.T, *knots)))
