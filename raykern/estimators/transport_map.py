"""A map that carries one sample onto another."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from raykern.columns.checks import as_rows, require_option
from raykern.estimators.columns import Answers, Outputs
from raykern.estimators.inputs import array_rows, query_rows
from raykern.estimators.maps import MapEstimator, require_width, rough_kernel
from raykern.estimators.matching import Matcher, equal_counts
from raykern.files.frames import target_names
from raykern.multiscale.hosted import HostedModel
from raykern.parallel.progress import report
from raykern.tuning.holdout import Sample, tune_by_holdout

HALF_SAMPLE = 1024


class TransportMap(MapEstimator):
    """The optimal matching of X to Y, extended to new points by multiscale regression.

    If the samples differ in size, the smaller one's rows are repeated, as evenly as possible. A
    row with several partners is carried to their mean. If they differ in dimension, the matching
    is the one that swaps make smoothest.

    Parameters
    ----------
    method : as for `match`.
    alpha : 0 carries X exactly onto Y. "auto" smooths away the samples' noise, and is nearer to
        the true map between their distributions. A number is the regression's ridge.
    backend, n_workers, random_state : as for `MultiscaleRegressor`.

    Attributes
    ----------
    cost_ : the matching's mean squared distance; in unequal dimensions, on the leading axes.
    """

    def __init__(
        self,
        method: str = "auto",
        alpha: float | str = 0,
        backend: str = "auto",
        *,
        n_workers: int | None = None,
        random_state: Any = None,
    ):
        self.method = method
        self.alpha = alpha
        self.backend = backend
        self.n_workers = n_workers
        self.random_state = random_state

    def fit(self, X: Any, Y: Any) -> Self:
        """Fit the map from the rows of X (n, d) to those of Y (m, e), and its inverse."""
        return self._fit_or_keep(X, Y)

    def transform(self, Z: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._apply("forward", query_rows(self, Z))

    def inverse_transform(self, W: Any) -> np.ndarray:
        check_is_fitted(self)
        width = self._residents["forward"].model.n_targets
        return self._apply("inverse", require_width(as_rows(W, "W"), "W", width))

    def _answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        return {"predictions": self._apply("forward", rows)}

    def _fit(self, X: Any, Y: Any) -> None:
        require_option("alpha", self.alpha, ["auto"], number_from=0)
        source, target = as_rows(array_rows(self, X, reset=True), "X"), as_rows(Y, "Y")
        self._target_names = target_names(Y)
        with self._matcher(self.method, max(len(source), len(target))) as matcher:
            rng = np.random.default_rng(matcher.seed)
            rows, partners = equal_counts(len(source), len(target), rng)
            matching = matcher.between(source[rows], target[partners])
            self.cost_, partners = matching.cost, partners[matching.indices]
            self._pairs, pairs = (rows, partners), (source[rows], target[partners])
            halves = _matched_halves(source, target, matcher, rng) if self.alpha == "auto" else []
            self._residents = {
                "forward": self._smooth(matcher, pairs, halves),
                "inverse": self._smooth(matcher, pairs[::-1], [half[::-1] for half in halves]),
            }

    def _smooth(self, matcher: Matcher, pairs: Sample, halves: list[Sample]) -> HostedModel:
        if halves:
            report("Tuning")
            return self._regress(matcher, *pairs, *tune_by_holdout(*halves))
        alpha = 1.0 if self.alpha == "auto" else float(self.alpha)
        return self._regress(matcher, *pairs, rough_kernel(pairs[0]), alpha)

    def _facts(self) -> dict[str, Any]:
        return {"target_names": self._target_names, "cost": self.cost_}

    def _restore(self, facts: dict[str, Any]) -> None:
        self._target_names, self.cost_ = facts["target_names"], facts["cost"]


def _matched_halves(
    X: np.ndarray, Y: np.ndarray, matcher: Matcher, rng: np.random.Generator
) -> list[Sample]:
    """Two matchings of disjoint rows, whose errors are independent. None if rows are too few."""
    size = min(len(X) // 2, len(Y) // 2, HALF_SAMPLE)
    if size < 8:
        return []
    sources, targets = (A[rng.choice(len(A), (2, size), replace=False)] for A in (X, Y))
    exact = replace(matcher, method="exact")
    return [(x, y[exact.between(x, y).indices]) for x, y in zip(sources, targets)]
