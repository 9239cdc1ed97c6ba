"""Huber's loss on the factor of the squared loss.

To lower a row's weight is the same as to move its target towards what the other rows predict. So
the reweighted fit is the plain fit of moved targets, and needs no new factor. With P = G⁻¹ and
coef = P y, row i's leave-one-out error is coefᵢ / Pᵢᵢ, and a bound on coefᵢ bounds its pull.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from raykern.kernels.compiled import distance_block

# In deviations of the errors: where Huber's loss turns linear, where a row is set aside to be
# judged, and where it stays out.
BEND, SUSPECT, WILD = 2.0, 4.0, 6.0
MOST_SUSPECTS, BATCH = 0.25, 48  # as a share of the rows; and judged in one round
NEIGHBOURS = 16
LEAST_DEVIATION = 0.002  # of the neighbours' targets: smaller errors are those of interpolation
LEAST_ROWS, SWEEPS = 8, 6
_MEDIAN, _Q60, _Q75 = 0.6745, 0.8416, 1.1503  # quantiles of a standard normal's size


@dataclass
class Precision:
    """P, by its products and its diagonal. `ridge` is `alpha` over each row's weight."""

    times: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray
    ridge: np.ndarray
    alpha: float
    _known: dict[int, np.ndarray] = field(default_factory=dict)

    def columns(self, rows: np.ndarray) -> np.ndarray:
        if new := [i for i in rows.tolist() if i not in self._known]:
            units = np.zeros((len(self.diagonal), len(new)))
            units[new, range(len(new))] = 1
            self._known |= dict(zip(new, self.times(units).T))
        return np.reshape([self._known[i] for i in rows.tolist()], (-1, len(self.diagonal))).T

    def deviations(self, variances: np.ndarray) -> np.ndarray:
        """Of leave-one-out errors at a weight of one: a heavy row is no likelier to be wild."""
        return np.sqrt(np.maximum(variances - self.ridge, 0) + self.alpha)


@dataclass(frozen=True)
class _Without:
    """The fit without the rows that are `out`."""

    out: np.ndarray
    targets: np.ndarray  # with the others' predictions in their place
    coef: np.ndarray
    errors: np.ndarray  # of every row, without itself too
    variances: np.ndarray
    columns: np.ndarray  # of P, at `out`
    through: np.ndarray  # P[out, out]⁻¹ columnsᵀ

    @staticmethod
    def of(P: Precision, targets: np.ndarray, out: np.ndarray) -> "_Without":
        moved, columns = targets.copy(), P.columns(out)
        moved[out] = 0  # first, so that a target of 1e20 costs no digits
        coef, block = P.times(moved[:, None])[:, 0], columns[out]
        inverse = _inverse((block + block.T) / 2)
        through = inverse @ columns.T
        moved[out] = -inverse @ coef[out]
        coef = coef + columns @ moved[out]
        left = P.diagonal - np.einsum("ij,ji->i", columns, through)
        variances = 1 / np.maximum(left, 1e-9 * P.diagonal)
        errors = coef * variances
        errors[out], variances[out] = (targets - moved)[out], inverse.diagonal()
        return _Without(out, moved, coef, errors, variances, columns, through)

    def precisions(self, P: Precision, rows: np.ndarray) -> np.ndarray:
        """What is left of P, among these rows."""
        return P.columns(rows)[rows] - self.columns[rows] @ self.through[:, rows]


def huber_targets(
    P: Precision, points: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moved targets (m,), and which rows are wild, and so have no pull at all."""
    wild = np.zeros(len(targets), bool)
    if len(targets) < LEAST_ROWS:
        return targets, wild
    fit = _without_suspects(P, targets)
    deviations = P.deviations(fit.variances)
    sizes = np.abs(fit.errors) / deviations
    usual = np.quantile(sizes, 0.75) / _Q75
    # At an edge of the function the neighbours err too. Beside a wild target they do not.
    large = np.flatnonzero(sizes > BEND * usual)
    near, allowed = _neighbours(points, large), usual * deviations
    allowed[large] = np.maximum.reduce(
        [
            allowed[large],
            np.quantile(sizes[near], 0.6, axis=1) / _Q60 * deviations[large],
            LEAST_DEVIATION * fit.targets[near].std(axis=1),
        ]
    )
    wild = np.abs(fit.errors) > WILD * allowed
    return _bounded(P, _Without.of(P, targets, np.flatnonzero(wild)), BEND * allowed), wild


def _without_suspects(P: Precision, targets: np.ndarray) -> _Without:
    """One at a time, the worst first, since a wild target makes its neighbours seem wild too."""
    fit, most = _Without.of(P, targets, np.empty(0, int)), int(MOST_SUSPECTS * len(targets))
    while len(fit.out) < most:
        sizes = np.abs(fit.errors) / P.deviations(fit.variances)
        limit, sizes[fit.out] = SUSPECT * np.median(sizes) / _MEDIAN, 0
        rows = np.argsort(-sizes)[: min(BATCH, most - len(fit.out))]
        if not len(rows := rows[sizes[rows] > limit]):
            break
        block, coef = fit.precisions(P, rows), fit.coef[rows]
        worst = _worst_in_turn(block, coef, limit, P, rows)
        fit = _Without.of(P, targets, np.append(fit.out, rows[worst]))
    return fit


def _worst_in_turn(
    block: np.ndarray, coef: np.ndarray, limit: float, P: Precision, rows: np.ndarray
) -> list[int]:
    """Until the rest are sound, or so much smaller that they may be rounding."""
    among, taken = Precision(P.times, P.diagonal[rows], P.ridge[rows], P.alpha), list[int]()
    for _ in rows:
        variances = 1 / np.maximum(block.diagonal(), 1e-9 * among.diagonal)
        sizes = np.abs(coef) * variances / among.deviations(variances)
        sizes[taken] = 0
        if sizes[i := int(sizes.argmax())] <= limit and taken:
            break
        taken.append(i)
        limit, share = max(limit, sizes[i] / 100), block[:, i] * variances[i]
        coef, block = coef - share * coef[i], block - np.outer(share, block[i])
    return taken


def _bounded(P: Precision, fit: _Without, bounds: np.ndarray) -> np.ndarray:
    """Move each target until its leave-one-out error is within its bound, by Gauss–Seidel."""
    beyond = np.abs(fit.errors) > bounds
    beyond[fit.out] = False
    rows = np.flatnonzero(beyond)
    block, coef, moves = fit.precisions(P, rows), fit.coef[rows], np.zeros(len(rows))
    for _ in range(SWEEPS):
        for i, (variance, bound) in enumerate(zip(fit.variances[rows], bounds[rows])):
            error = coef[i] * variance + moves[i]
            step = error - min(max(error, -bound), bound) - moves[i]
            moves[i], coef = moves[i] + step, coef - block[i] * step
    moved = fit.targets.copy()
    moved[rows] -= moves
    moved[fit.out] += fit.through[:, rows] @ moves
    return moved


def _neighbours(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    distances = distance_block(points[rows], points, False)
    distances[range(len(rows)), rows] = np.inf
    count = min(NEIGHBOURS, len(points) - 1)
    return np.argpartition(distances, count - 1, axis=1)[:, :count]


def _inverse(block: np.ndarray) -> np.ndarray:
    try:
        return cho_solve(cho_factor(block), np.eye(len(block))) if len(block) else block
    except np.linalg.LinAlgError:  # by rounding, where rows nearly coincide
        return np.linalg.pinv(block, hermitian=True)


def among_repeats(values: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `huber_targets`, for the targets (n,) of rows that repeat thrice or more, which judge
    each other."""
    counts = np.bincount(slots)
    if not (judged := counts[slots] >= 3).any():
        return values, judged

    def medians(of: np.ndarray) -> np.ndarray:
        ordered, starts = of[np.lexsort((of, slots))], np.cumsum(counts) - counts
        return (ordered[starts + (counts - 1) // 2] / 2 + ordered[starts + counts // 2] / 2)[slots]

    middle = medians(values)
    sizes = np.abs(values - middle)
    allowed = np.maximum(medians(sizes) / _MEDIAN, np.quantile(sizes[judged], 0.8))
    wild = judged & (sizes > WILD * allowed)
    bounds = np.where(wild, 0, BEND * allowed)
    return np.where(judged, np.clip(values, middle - bounds, middle + bounds), values), wild
