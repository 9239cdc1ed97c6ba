"""A sum of regressors, each on columns of its own."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils import Tags, get_tags

from raykern.data.arguments import FitArguments
from raykern.data.sources import is_out_of_core
from raykern.estimators.chain_fitting import fit_chain, require_own_stages
from raykern.estimators.mixin import FittedMixin
from raykern.estimators.regressor import MultiscaleRegressor
from raykern.estimators.stages import columns_of, input_names, is_well_formed
from raykern.files.frames import as_table
from raykern.models.batches import ask, predict_parquet
from raykern.models.model import Outputs
from raykern.parallel.progress_bars import progress_bar


class Chain(FittedMixin, RegressorMixin, BaseEstimator):
    """f(x) = Σₖ fₖ(x's columns of stage k), where each stage is fitted to what the others leave.

    Parameters
    ----------
    stages : a list of (name, regressor, columns)
        The columns are names or positions, or None for all of them. A regressor may be another
        chain, or any of scikit-learn's. It is cloned, and its options are `name__option`.

    Attributes
    ----------
    validation_ : a dict of held-out scores, beside those of a model without features.
    """

    __metadata_request__fit = {"groups": False}  # those of a cross-validation are its splitter's
    _others: Sequence[tuple[str, BaseEstimator, list[int]]] = ()  # fitted stages that are not ours

    def __init__(self, stages: Sequence[tuple[str, Any, Any]]):
        self.stages = stages

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """As `MultiscaleRegressor.fit`. A row needs every target."""
        verbose = any(
            getattr(estimator, "verbose", None) is True for _, estimator, _ in self._listed()
        )
        with self._lock(), progress_bar(every_stage=True) if verbose else nullcontext():
            predictor, self._others = fit_chain(self, FitArguments(X, y, groups, sample_weight))
            return self._hold(predictor)

    def predict(self, X: Any) -> np.ndarray:
        """Predictions, (n,) or (n, t) as y was."""
        if is_out_of_core(X):
            self._require_own_stages("predict a Dataset or a path")
        total = ask(self._fitted(), X, Outputs())["predictions"]
        names = input_names(self._result, table := as_table(X)) if self._others else []
        for _, model, positions in self._others:
            columns = columns_of(X, [names[j] for j in positions], table)
            total += np.reshape(model.predict(columns), total.shape)
        return total

    score = MultiscaleRegressor.score

    def predict_parquet(self, X: Any, out: str | os.PathLike, *, keep: Sequence[str] = ()) -> None:
        """As `MultiscaleRegressor.predict_parquet`."""
        self._require_own_stages("predict a Dataset or a path")
        predict_parquet(self._fitted(), X, out, keep)

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to a folder, at a path or a URI. A model there is replaced atomically."""
        self._require_own_stages("be saved to a folder, though it can be pickled")
        super().save(path)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        options = super().get_params(deep=False)
        for name, estimator, _ in self._listed() if deep else ():
            options[name] = estimator
            options |= {f"{name}__{key}": value for key, value in estimator.get_params().items()}
        return options

    def set_params(self, **options: Any) -> Self:
        """A stage whose options change is cloned first, since others may share its regressor."""
        self.stages = options.pop("stages", self.stages)
        changed = {key.partition("__")[0] for key in options}
        if any(name in changed for name, _, _ in self._listed()):
            self.stages = [
                (name, options.pop(name, clone(old)) if name in changed else old, columns)
                for name, old, columns in self.stages
            ]
        return super().set_params(**options)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        each = [get_tags(estimator).target_tags for _, estimator, _ in self._listed()]
        tags.target_tags.multi_output = all(stage.multi_output for stage in each)
        return tags

    def _require_own_stages(self, purpose: str) -> None:
        require_own_stages([name for name, _, _ in self._others], purpose)

    def _listed(self) -> Sequence[tuple[str, Any, Any]]:
        """Only `fit` may complain of the stages."""
        return self.stages if is_well_formed(self.stages) else ()
