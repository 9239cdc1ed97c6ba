"""Sparse rows that are too wide to hold dense, as a few dense coordinates.

They are the fullest columns as they stand, a linear model's score for each target, and the leading
singular vectors. The scores carry what many rare columns say, and the rest lets the kernel bend it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from raykern.columns.categories import FOLDS, folds_of
from raykern.columns.moments import column_sizes, principal_axes
from raykern.data.repeats import distinct_rows

DENSE_COLUMNS, DENSE_CELLS = 256, 1 << 22  # up to either, the rows are simply made dense
FULL, MOST_FULL = 0.05, 24  # the share of the rows that a full column has a value in
MOST_SCORES, AXES, AXES_ROWS = 64, 16, 1 << 16
RIDGES = 10.0 ** np.arange(2, -3, -0.5)  # times a row's mean squared norm
TOLERANCE, MOST_STEPS = 1e-3, 100  # of the linear models, which are only inputs of another


def is_narrow(shape: tuple[int, ...]) -> bool:
    return shape[1] <= DENSE_COLUMNS or shape[0] * shape[1] <= DENSE_CELLS


@dataclass(frozen=True)
class Embedding:
    """x ↦ (x[full], x[used] @ axes + offset). Other columns were empty in training."""

    full: np.ndarray
    used: np.ndarray
    axes: np.ndarray  # in float32
    offset: np.ndarray

    def __call__(self, X: csr_array) -> np.ndarray:
        columns, slots = np.unique(X.indices, return_inverse=True)
        X = csr_array((X.data.astype(float), slots, X.indptr), (X.shape[0], len(columns)))
        at = np.searchsorted(self.used, columns).clip(max=len(self.used) - 1)
        axes = self.axes[at].astype(float) * (self.used[at] == columns)[:, None]
        picked = csr_array((columns[:, None] == self.full).astype(float))
        return np.hstack([(X @ picked).toarray(), X @ axes + self.offset])


def embedded(
    X: csr_array,
    targets: np.ndarray,
    groups: np.ndarray | None,
    weights: np.ndarray | None,
    held_out: bool,
) -> tuple[Embedding, np.ndarray]:
    """The embedding, and the training rows in it. If `held_out`, a row's scores are those of a
    model that saw neither it nor its group, as a query's will be."""
    from sklearn.utils.extmath import randomized_svd

    X = X.astype(float)
    X.eliminate_zeros()
    if not X.nnz:
        raise ValueError("X has no value but zero, so there is nothing to learn from.")
    used, counts = np.unique(X.indices, return_counts=True)
    fullest = np.argsort(-counts, kind="stable")[:MOST_FULL]
    full = used[fullest[counts[fullest] >= FULL * X.shape[0]]]
    even, factors = _evened(csr_array(X[:, used]))
    if groups is None:  # repeats share a fold, or each would foretell the other's target
        groups = distinct_rows(even @ np.random.default_rng(0).random((len(used), 2)))[1]
    folds = folds_of(groups)
    weights = np.ones(X.shape[0]) if weights is None else weights
    slopes, offset, scores = _cross_fitted(even, _scored(targets), weights, folds)
    some = even[:: X.shape[0] // AXES_ROWS + 1]
    leading = randomized_svd(some, min(AXES, *some.shape), n_iter=4, random_state=0)[2].T
    axes = (np.hstack([slopes, leading]) * factors[:, None]).astype(np.float32)
    embedding = Embedding(full, used, axes, np.pad(offset, (0, leading.shape[1])))
    rows = embedding(X)
    if held_out:
        rows[:, len(full) : len(full) + len(offset)] = scores
    return embedding, rows


def _evened(X: csr_array) -> tuple[csr_array, np.ndarray]:
    """With values of about one, and no column far larger than the others. Also the factors."""
    sizes = abs(X).max(axis=0).toarray().ravel()
    factors = 1 / np.maximum(sizes / 4, np.median(sizes))
    return csr_array((X.data * factors[X.indices], X.indices, X.indptr), X.shape), factors


def _scored(targets: np.ndarray) -> np.ndarray:
    """Centred, with the mean for a missing value. Of many, their leading principal components."""
    centred = np.nan_to_num(targets - np.nanmean(targets, axis=0))
    centred /= column_sizes(centred)
    axes = principal_axes(centred, 1e-9)[1]
    if axes.shape == (2, 1) and centred[:, 0].any():  # two classes need one score
        return centred[:, :1]
    return centred if len(axes) <= MOST_SCORES else centred @ axes[:, :MOST_SCORES]


def _cross_fitted(
    X: csr_array, targets: np.ndarray, weights: np.ndarray, folds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean slopes and offset of the folds' models, and each row's score from its fold's."""
    from sklearn.linear_model import Ridge

    parts = [held for k in range(FOLDS) if (held := folds == k).any() and not held.all()]

    def fit(held: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        model = Ridge(ridge, solver="lsqr", tol=TOLERANCE, max_iter=MOST_STEPS)
        model.fit(X[~held], targets[~held], weights[~held])
        slopes = model.coef_.reshape(targets.shape[1], -1).T
        return slopes, model.intercept_, X[held] @ slopes + model.intercept_

    best = least = np.inf
    for ridge in RIDGES * (X.data @ X.data / X.shape[0]) if parts else ():
        errors = targets[parts[0]] - fit(parts[0], ridge)[2]
        if (error := weights[parts[0]] @ (errors**2).sum(axis=1)) >= least:
            break
        best, least = ridge, error
    slopes, offset = np.zeros((X.shape[1], targets.shape[1])), np.zeros(targets.shape[1])
    scores = np.zeros(targets.shape)
    for held in parts:
        fold_slopes, shift, scores[held] = fit(held, best)
        slopes, offset = slopes + fold_slopes / len(parts), offset + shift / len(parts)
    return slopes, offset, scores
