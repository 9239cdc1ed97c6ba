"""A chain's stage that is one of raykern's regressors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from raykern.columns.groups import renumbered
from raykern.data.dataset import Dataset
from raykern.data.rows import Rows
from raykern.data.training import TrainingData
from raykern.models.batches import map_pieces
from raykern.models.kernel import KernelModel
from raykern.models.model import KernelFit, Outputs
from raykern.models.predictor import Predictor
from raykern.models.recipe import Recipe
from raykern.models.sum import Sum, Term
from raykern.multiscale import updating


@dataclass(frozen=True)
class KernelStage:
    """A `Stage` whose later sweeps reuse the clusters' factors."""

    name: str
    columns: list[int]  # among the chain's inputs
    recipe: Recipe
    data: TrainingData  # the chain's
    rows: Rows  # the resident ones in the order of the sweeps, with its own coordinates alone
    fitted: KernelFit | None = None

    def fit(self, targets: np.ndarray) -> "KernelStage":
        rows, groups = replace(self.rows[: len(targets)], targets=targets), None
        if rows.groups is not None and np.ptp(rows.groups):
            groups = renumbered(rows.groups)
        return self._fitted_to(Dataset.of(replace(rows, groups=groups)), self.recipe)

    def refit(self, targets: np.ndarray) -> "KernelStage":
        if self.fitted is None or (fit := self.fitted.hosted) is None:
            return self.fit(targets)
        if (n := fit.model.n_rows) < len(targets):
            more = replace(self.rows, targets=targets)[n:]
            fit = fit.updated(partial(updating.extend, rows=more))[0]
        return replace(self, fitted=fit.updated(partial(updating.refit, targets=targets))[0])

    def predict(self) -> np.ndarray:
        return self.term().model.predict(self.rows.X, Outputs())["predictions"]

    def term(self) -> Term:
        assert self.fitted is not None
        coordinates = self.data.inputs.coordinates_of(self.columns)
        return Term(self.name, self.columns, coordinates, KernelModel(self.fitted))

    def on_all_rows(self, others: Sequence[Term], chain: Recipe) -> "KernelStage":
        """Fitted to what the others leave of rows in files. The `chain` recipe read them."""
        data, resident = self.data, self.data.dataset.resident
        rest = Predictor(data.inputs, data.target, Sum(tuple(others), resident.targets.shape[1]))
        values = list(map_pieces(rest, data.dataset.pieces, _predicted))
        residuals = values, _predicted(rest, resident, 0), self.term().coordinates
        recipe = replace(self.recipe, checkpoint=chain.checkpoint, scratch=chain.scratch)
        return self._fitted_to(data.dataset.residuals(*residuals), recipe)

    def _fitted_to(self, dataset: Dataset, recipe: Recipe) -> "KernelStage":
        data = replace(self.data, dataset=dataset, inputs=self.data.inputs.narrowed(self.columns))
        return replace(self, fitted=recipe.for_data(data).fit(dataset)[0])


def _predicted(predictor: Predictor, rows: Rows, _: int) -> np.ndarray:
    return predictor.model.predict(rows.X, Outputs())["predictions"]
