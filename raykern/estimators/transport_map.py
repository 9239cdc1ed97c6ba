"""A map that carries one sample onto another."""

from contextlib import closing
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from raykern.estimators.columns import Answers, Extras
from raykern.estimators.inputs import feature_rows, target_names
from raykern.estimators.matching import Matcher, equal_counts
from raykern.estimators.resident import Resident
from raykern.estimators.saveable import Saveable
from raykern.estimators.seeds import draw_seed
from raykern.kernels.checks import as_rows, require_option, require_same_columns
from raykern.kernels.defaults import untuned_kernel
from raykern.multiscale.options import Options
from raykern.multiscale.pairing import FIRST_BLOCK
from raykern.multiscale.rows import ArrayRows
from raykern.runtime.backends import Workforce
from raykern.search.costs import SQUARED
from raykern.solvers.holdout import Sample, tune_by_holdout
from raykern.transport.exact import exact_matching

HALF_SAMPLE = 1024


class TransportMap(Saveable):
    """The optimal matching of X to Y, extended to new points by multiscale regression.

    If the samples differ in size, the smaller one's rows are repeated, as evenly as possible. A
    row with several partners is carried to their mean.

    Parameters
    ----------
    method : as for `match`.
    alpha : 0 carries X exactly onto Y. "auto" smooths away the samples' noise, and is nearer to
        the true map between their distributions. A number is the regression's ridge.
    backend, n_workers, random_state : as for `MultiscaleRegressor`.

    Attributes
    ----------
    cost_ : the matching's mean squared distance.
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
        """Fit the map from the rows of X (n, d) to those of Y (m, d), and its inverse."""
        return self._fit_or_keep(X, Y)

    def transform(self, Z: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._apply("forward", feature_rows(self, Z, reset=False))

    def inverse_transform(self, W: Any) -> np.ndarray:
        check_is_fitted(self)
        rows = as_rows(W, "W")
        expected = len(self._residents["forward"].model.coarse.offset)
        if rows.shape[1] != expected:
            raise ValueError(f"W has {rows.shape[1]} columns, and the map's Y had {expected}.")
        return self._apply("inverse", rows)

    def _answers(self, rows: np.ndarray, extras: Extras) -> Answers:
        return {"predictions": self._apply("forward", rows)}

    def _fit(self, X: Any, Y: Any) -> None:
        require_option("alpha", self.alpha, ["auto"], number_from=0)
        seed = draw_seed(self.random_state)
        workforce = Workforce(self.backend, self.n_workers)
        matcher = Matcher(self.method, workforce, seed, progress=self._progress)
        source, target = as_rows(feature_rows(self, X, reset=True), "X"), as_rows(Y, "Y")
        require_same_columns(source, target)
        self._target_names = target_names(Y)
        rng = np.random.default_rng(seed)
        rows, partners = equal_counts(len(source), len(target), rng)
        # This lease keeps the matching's actors alive until the regressions have theirs.
        with closing(workforce.open_pool(-(-len(rows) // FIRST_BLOCK))):
            matching = matcher(SQUARED, source[rows], target[partners])
            self.cost_, partners = matching.cost, partners[matching.indices]
            halves = _matched_halves(source, target, rng) if self.alpha == "auto" else []
            self._pairs = rows, partners
            pairs = source[rows], target[partners]
            self._residents = {
                "forward": self._regress(pairs, halves, seed),
                "inverse": self._regress(pairs[::-1], [half[::-1] for half in halves], seed),
            }

    def _regress(self, pairs: Sample, halves: list[Sample], seed: int) -> Resident:
        if halves:
            self._progress("Tuning", 0, None)
            kernel, alpha = tune_by_holdout(*halves)
        else:
            kernel = untuned_kernel("matern12", pairs[0])
            alpha = 1.0 if self.alpha == "auto" else float(self.alpha)
        options = Options(
            kernel, alpha, None, coarse="polynomial", seed=seed, degree=1, keep_factors=False
        )
        resident = Resident(Workforce(self.backend, self.n_workers))
        rows = ArrayRows(*pairs)
        resident.fit(rows.shape, lambda _: rows, options, self._progress)
        return resident

    def _facts(self) -> dict[str, Any]:
        return {"target_names": self._target_names, "cost": self.cost_}

    def _restore(self, facts: dict[str, Any]) -> None:
        self._target_names, self.cost_ = facts["target_names"], facts["cost"]


def _matched_halves(X: np.ndarray, Y: np.ndarray, rng: np.random.Generator) -> list[Sample]:
    """Two matchings of disjoint rows, whose errors are independent. None if rows are too few."""
    size = min(len(X) // 2, len(Y) // 2, HALF_SAMPLE)
    if size < 8:
        return []
    sources, targets = (A[rng.choice(len(A), (2, size), replace=False)] for A in (X, Y))
    return [(x, y[exact_matching(SQUARED, x, y, 1e-6)[0]]) for x, y in zip(sources, targets)]
