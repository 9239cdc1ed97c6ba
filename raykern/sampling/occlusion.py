"""Columns that a label fixes, as a bar fixes the pixels under it. They then say nothing of the
row, so an edit that lifts the label must infer them from the others."""

from dataclasses import dataclass

import numpy as np

from raykern.store.arrays import Arrays

CHANCE = 1e-3  # that any column is taken for fixed by luck
MOST_ROWS = 2048  # of the regression
MOST_WEIGHTS = 1 << 24  # of all regressions together, which then take 128 MB
RIDGES = np.geomspace(1e-4, 1e3, 15)  # times the mean of the covariance's eigenvalues


@dataclass(frozen=True)
class Occlusion:
    condition: int  # a coordinate with two values
    levels: np.ndarray  # (2,): its value where the columns are seen, and where they are fixed
    columns: np.ndarray  # (d,), a mask
    values: np.ndarray  # (k,)
    weights: np.ndarray  # (d − k + 1, k): their regression on the others, and a constant

    def hidden(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return self._towards(X, Y, self.values)

    def filled(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return self._towards(X, Y, Y[:, ~self.columns] @ self.weights[:-1] + self.weights[-1])

    def _towards(self, X: np.ndarray, Y: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A condition between its two values goes part of the way."""
        shares = np.clip((X[:, [self.condition]] - self.levels[0]) / np.diff(self.levels), 0, 1)
        Y = Y.astype(float)
        Y[:, self.columns] = (1 - shares) * Y[:, self.columns] + shares * values
        return Y

    def arrays(self) -> Arrays:
        label = np.array([self.condition, *self.levels])
        return {
            "label": label,
            "columns": self.columns,
            "values": self.values,
            "fill": self.weights,
        }

    @staticmethod
    def from_arrays(arrays: Arrays, suffix: str) -> "Occlusion":
        label, *rest = (arrays[name + suffix] for name in ("label", "columns", "values", "fill"))
        return Occlusion(int(label[0]), label[1:], *rest)


def occlusions_in(X: np.ndarray, Y: np.ndarray) -> list[Occlusion]:
    """A column counts if it has one value under a label, which the other rows have too seldom for
    that to be luck. A label's complement may be another coordinate, and is taken once."""
    found: list[Occlusion] = []
    seen, room = set(), MOST_WEIGHTS
    for j, condition in enumerate(X.T):
        for levels in [ends, ends[::-1]] if len(ends := np.unique(condition)) == 2 else ():
            if (key := (is_on := condition == levels[1]).tobytes()) in seen:
                continue
            seen.add(key)
            values, others = Y[is_on.argmax()], Y[~is_on]
            columns = (Y[is_on] == values).all(axis=0)
            shares = ((others == values).sum(axis=0) + 1) / (len(others) + 1)
            columns &= shares ** (is_on.sum() - 1) < CHANCE / (Y.shape[1] * 2 * X.shape[1])
            columns &= np.ptp(others, axis=0) > 0  # or the label only moves it
            if columns.any() and (room := room - columns.sum() * Y.shape[1]) > 0:
                weights = _regression(others[:, ~columns], others[:, columns])
                found.append(Occlusion(j, levels, columns, values[columns], weights))
    return found


def _regression(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """With the ridge that leave-one-out prefers. The last row is the constant."""
    X, Y = (each[:: len(each) // MOST_ROWS + 1] for each in (X, Y))
    U, sizes, axes = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    along, unit = U.T @ (centred := Y - Y.mean(axis=0)), float(np.mean(sizes**2)) if X.size else 0

    def error(ridge: float) -> float:
        kept = sizes**2 / (sizes**2 + ridge)
        return np.sum(((centred - U * kept @ along) / (1 - 1 / len(X) - U**2 @ kept)[:, None]) ** 2)

    ridge = min(RIDGES * (unit or 1), key=error)
    slopes = axes.T * (sizes / (sizes**2 + ridge)) @ along
    return np.vstack([slopes, Y.mean(axis=0) - X.mean(axis=0) @ slopes])
