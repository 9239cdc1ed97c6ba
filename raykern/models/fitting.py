"""From a recipe and the user's data to a `Predictor`."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from raykern.calibration.wild_targets import warn_of_wild_targets
from raykern.columns.circles import note_globe
from raykern.columns.weights import warn_of_uneven_weights
from raykern.data.arguments import FitArguments
from raykern.data.dataset import Dataset
from raykern.data.training import Reading, TrainingData
from raykern.models.far_cells import warn_of_far_cells
from raykern.models.fill_values import warn_of_fill_values
from raykern.models.importance import shuffling_shares
from raykern.models.kernel import KernelModel, warn_of_poor_fit
from raykern.models.members import with_members
from raykern.models.model import Model, Outputs
from raykern.models.predictor import Predictor
from raykern.models.recipe import Recipe
from raykern.models.stack import Stack
from raykern.multiscale.hosted import open_workers
from raykern.multiscale.plan import planning_sample
from raykern.parallel.pool import Pool
from raykern.tuning.choosing import TuningResult
from raykern.tuning.options import Options
from raykern.tuning.target_sharing import Shares, Sharing, without_tuning

Importance = list[float] | None


def fit_predictor(recipe: Recipe, arguments: FitArguments, reading: Reading) -> Predictor:
    with recipe.reading(arguments, reading) as (data, recipe):
        recipe, resident = recipe.for_data(data), data.dataset.resident
        recipe.options.likelihood.require_possible(resident.targets)
        warn_of_uneven_weights(resident.weights)
        if reading.allow_missing and resident.targets.shape[1] > 1:
            model, importance = _in_groups(recipe, data)
        else:
            model, importance = _together(recipe, data)
    return predictor_of(data, model, importance)


def predictor_of(data: TrainingData, model: Model, importance: Importance = None) -> Predictor:
    predictor = Predictor(data.inputs, data.target, model, data.weighing, importance)
    if not warn_of_fill_values(data):
        warn_of_far_cells(data.dataset.resident.X, predictor.ranges, data.inputs, data.where)
    note_globe(data.inputs.schema.columns if data.inputs.schema else ())
    return predictor


def _together(
    recipe: Recipe, data: TrainingData, tuning: TuningResult | None = None, pool: Pool | None = None
) -> tuple[Model, Importance]:
    """One model of all the targets."""
    fit, validation = recipe.fit(data.dataset, tuning, pool)
    if data.target.classes is None and recipe.options.likelihood.is_gaussian:
        warn_of_wild_targets(data.dataset.resident, fit.plan.scaling, data.target.names, data.where)
    may_clip = isinstance(recipe.options.kernel, str)  # a kernel object asks for its own formula
    lead = KernelModel.calibrated(fit, validation, data.target, may_clip)
    lead = lead.including(data.dataset.resident.targets)
    model, validation = with_members(lead, validation, recipe, data)
    warn_of_poor_fit(model.scores, validation.probes, data.target)
    if recipe.centers is not None or data.inputs.embedding is not None:
        return model, None
    widths = data.inputs.schema.widths if data.inputs.schema else [1] * data.inputs.count
    sample, wanted = planning_sample(data.dataset, recipe.options), Outputs()
    return model, shuffling_shares(
        lambda X: model.predict(X, wanted)["predictions"], sample.X, widths
    )


def _in_groups(recipe: Recipe, data: TrainingData) -> tuple[Model, Importance]:
    dataset, options, checkpoint = data.dataset, recipe.options, recipe.checkpoint
    if checkpoint is not None:
        checkpoint.begin(options=options.to_json(), **dataset.fingerprint())
    with closing(open_workers(recipe.backend, options.cluster_count(*dataset.shape))) as pool:
        if len(shares := _shares(dataset, options, pool)) == 1:
            return _together(recipe, data, shares[0][1], pool)
        fitted = []
        for columns, tuning in shares:
            of_group = replace(recipe, checkpoint=checkpoint and checkpoint.within(columns))
            fitted.append(_together(of_group, data.of_targets(columns), tuning, pool))
    (parts, each), groups = zip(*fitted), [columns for columns, _ in shares]
    importance = None if None in each else np.average(each, 0, list(map(len, groups))).tolist()
    return Stack(parts, groups, dataset.missing_checksums()), importance


def _shares(dataset: Dataset, options: Options, pool: Pool) -> Shares:
    """Only targets that the same rows have can share a model."""
    alike: dict[int, list[int]] = {}
    for j, checksum in enumerate(dataset.missing_checksums()):
        alike.setdefault(checksum, []).append(j)
    shares: Shares = []
    for columns in alike.values():
        rows = dataset.of_targets(columns)
        if (among := without_tuning(rows.shape[0], len(columns), options)) is None:
            among = pool.coordinate(Sharing(planning_sample(rows, options), rows.shape[0], options))
        shares += [([columns[j] for j in some], tuning) for some, tuning in among]
    return sorted(shares, key=lambda share: share[0])
