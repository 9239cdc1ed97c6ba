"""From a chain's stages and the user's data to a `Predictor` of their `Sum`."""

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import _safe_indexing

from raykern.calibration.regression import warn_of_poor_scores, wild_scores
from raykern.calibration.scores import regression_scores
from raykern.calibration.wild_targets import warn_of_wild_targets
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.columns.weights import warn_of_uneven_weights
from raykern.data.arguments import FitArguments
from raykern.data.column_options import column_options
from raykern.data.inputs import Inputs, public_name, require_finite_array
from raykern.data.rows import Rows
from raykern.data.sources import header_of, is_out_of_core
from raykern.data.target import Target
from raykern.data.training import Reading
from raykern.estimators.fitting import recipe_of, require_target
from raykern.estimators.stages import Entry, OtherStage, columns_of, entries_of
from raykern.files.frames import as_table, rows_as_table
from raykern.files.json_value import Json
from raykern.files.table import Table, listing
from raykern.gp.likelihoods import LIKELIHOODS
from raykern.kernels.scaling import fit_scalings
from raykern.models.backfitting import backfit, held_out_last, wild_rows
from raykern.models.chain_stage import KernelStage
from raykern.models.fitting import predictor_of
from raykern.models.predictor import Predictor
from raykern.models.recipe import Recipe
from raykern.models.sum import Sum
from raykern.parallel.backend import Backend
from raykern.tuning.options import Options

Others = list[tuple[str, BaseEstimator, list[int]]]  # each other stage's name, model and columns


def fit_chain(
    chain: BaseEstimator, arguments: FitArguments, columns: ColumnOptions = GUESS_COLUMNS
) -> tuple[Predictor, Others]:
    """Stages are tuned and swept on the resident rows. If files hold more, each stage is then
    fitted once to what the others leave of them all."""
    require_target(chain, arguments.y)
    given = as_table(X := arguments.X)
    header = _header(chain, arguments, header_of(X) if is_out_of_core(X) else given, columns)
    entries = entries_of(chain.stages, header)
    recipes = {e.name: replace(recipe_of(e.estimator), is_clone=True) for e in entries if e.is_own}
    if any(e.is_own and getattr(e.estimator, "image_shape", None) is not None for e in entries):
        raise ValueError("A stage of a Chain cannot take image_shape.")
    columns = _column_options(entries, header, columns)
    if is_out_of_core(X):
        require_own_stages([e.name for e in entries if not e.is_own], "fit a Dataset or a path")
    elif given is None and (columns.categorical or columns.unused or columns.angled):
        require_finite_array(X, list(map(int, columns.unused)))
        arguments = replace(arguments, X=rows_as_table(X, "X"))
    backend = next((recipe.backend for recipe in recipes.values()), Backend())
    checkpoint = next(filter(None, (recipe.checkpoint for recipe in recipes.values())), None)
    likelihoods = [LIKELIHOODS.get(str(getattr(e.estimator, "loss", ""))) for e in entries]
    robust = any(likelihood and likelihood.is_robust for likelihood in likelihoods)
    if linked := [each.name for each in likelihoods if each and each.has_link]:
        raise ValueError(
            f"A chain's stages fit what the others leave, so none can take loss={linked[0]!r}."
        )
    reading = Reading(public_name(chain), columns)
    with Recipe(Options(), backend, checkpoint).reading(arguments, reading) as (data, recipe):
        order, n_seen = held_out_last(len(resident := data.dataset.resident), resident.groups)
        rows, stages = resident[order], list[KernelStage | OtherStage]()
        warn_of_uneven_weights(rows.weights)
        if not robust:
            scaling = fit_scalings(resident.X, ["standard"], True, None)[0]
            warn_of_wild_targets(resident, scaling, data.target.names, data.where)
        for entry in entries:
            at = _positions(entry, header)
            if not entry.is_own:
                cells = _safe_indexing(columns_of(X, entry.columns, given), data.places[order])
                weights = (
                    None if arguments.weights is None else rows.every_weight * data.weighing.unit
                )
                stages.append(OtherStage(entry.name, at, entry.estimator, cells, weights))
            elif len(coordinates := data.inputs.coordinates_of(at)):
                narrowed = replace(rows, X=rows.X.take(coordinates, axis=1))
                stages.append(KernelStage(entry.name, at, recipes[entry.name], data, narrowed))
            else:
                raise ValueError(f"The stage {entry.name!r} has no column to learn from.")
        stages, errors = backfit(stages, rows.targets, rows.every_weight, n_seen, robust)
        ours = [stage for stage in stages if isinstance(stage, KernelStage)]
        for k in range(0 if data.dataset.is_resident else len(ours)):
            ours[k] = ours[k].on_all_rows([s.term() for s in ours if s is not ours[k]], recipe)
    scores = _scores(rows[n_seen:], errors, data.target, robust)
    model = Sum(tuple(stage.term() for stage in ours), errors.shape[1], scores)
    others = [(s.name, s.estimator, s.columns) for s in stages if isinstance(s, OtherStage)]
    return predictor_of(data, model), others


def require_own_stages(others: list[str], purpose: str) -> None:
    if others:
        raise ValueError(
            f"The stage {listing(others)} is not one of raykern's regressors with a built-in "
            f"kernel, so the chain cannot {purpose}."
        )


def _header(
    chain: BaseEstimator, arguments: FitArguments, table: Table | None, columns: ColumnOptions
) -> Table:
    """The input columns, among which the stages choose."""
    if table is not None:
        inputs = table.select(columns.columns(table, arguments.aside(table)))
        return replace(inputs, source=f"{table.source}, without its targets,")
    X = arguments.X
    if not (isinstance(X, np.ndarray) and X.ndim == 2 and X.size and X.dtype.kind in "fOU"):
        X = Inputs.of_array(public_name(chain), X)[1]  # others' cells are for the stages to judge
    return rows_as_table(X[:1], "X")


def _positions(entry: Entry, header: Table) -> list[int]:
    ignored = entry.option("ignore", header) if entry.is_own else []
    return [header.names.index(name) for name in entry.columns if name not in ignored]


def _column_options(entries: list[Entry], header: Table, given: ColumnOptions) -> ColumnOptions:
    """Our stages share one reading of the columns. Those that none of them takes are not read."""
    ours = [entry for entry in entries if entry.is_own]
    used = {header.names[j] for entry in ours for j in _positions(entry, header)}
    categorical = [name for entry in ours for name in entry.option("categorical", header)]
    unused = [name for name in header.names if name not in used]
    spheres = {tuple(header.find_all(given.sphere))}
    periodic = {(header.find(name), period) for name, period in given.periodic}
    for entry in ours:
        own = column_options(entry.estimator, entry.columns)
        spheres.add(tuple(header.find_all(own.sphere)))
        periodic |= {(header.find(name), period) for name, period in own.periodic}
    sphere = [name for pair in spheres for name in pair]
    given = replace(given, sphere=sphere, periodic=list(periodic))
    return replace(
        given, categorical=[*given.categorical, *categorical], unused=unused, needs_columns=False
    )


def _scores(held: Rows, errors: np.ndarray, target: Target, robust: bool) -> Json:
    sound = held[~(wild := wild_rows(errors) & robust)]
    scores = regression_scores(sound.targets, errors[~wild], sound.weights)
    warn_of_poor_scores(scores, sound.every_weight, target)
    scores |= wild_scores(wild, sound.targets) if robust else {}
    return scores | {"n_rows": len(sound), "held_out": "rows" if held.groups is None else "groups"}
