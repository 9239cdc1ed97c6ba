"""From a sampler's options and the user's rows to a `FittedSampler`: the paper's Algorithm 4."""

from dataclasses import replace
from typing import Any

import numpy as np

from raykern.columns import cells
from raykern.columns.checks import as_columns, as_rows, draw_seed
from raykern.columns.conditions import condition_rows, condition_schema
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.columns.layout import Layout
from raykern.estimators.handles.inputs import Inputs, public_name
from raykern.estimators.handles.sampler import FittedSampler
from raykern.files.frames import as_table, target_names
from raykern.parallel.backend import Backend
from raykern.transport.latents import (
    column_units,
    conditional_latents,
    latent_width,
    matched_latents,
    normal_latents,
)
from raykern.transport.maps import regress, rough_kernel
from raykern.transport.matcher import Matcher
from raykern.transport.quantiles import quantile_knots
from raykern.transport.smoothing import MOST_AXES

QUANTILE_DRAWS = 1 << 14  # about 64 for each knot


def fit_sampler(estimator: Any, Y: Any, columns: ColumnOptions = GUESS_COLUMNS) -> FittedSampler:
    layout, names, rows, values = _read(Y, columns)
    if layout is None:
        rows = values = as_rows(Inputs.of_array(public_name(estimator), rows)[1], "Y")
    count = len(layout.types) if layout else rows.shape[1]
    width, matcher = latent_width(estimator.latent_dim, count), _matcher(estimator)
    units, rng = 1.0 if layout else column_units(rows), np.random.default_rng(matcher.seed)
    with matcher.workers(len(rows)):  # which the regressions then share
        latents = matched_latents(rows / units, width, matcher, rng)
        models = {
            "decoder": regress(
                matcher, latents, _about_levels(layout, values), rough_kernel(latents)
            ),
            "encoder": regress(matcher, rows, latents, rough_kernel(rows, units)),
        }
    sampler = FittedSampler(
        Inputs(public_name(estimator), count, names), models, names, width, layout
    )
    knots = []
    if 0 < (layout.n_smooth if layout else count) <= MOST_AXES:
        drawn = sampler.decoded(normal_latents(QUANTILE_DRAWS, width, rng))
        for about_levels in [True, False] if layout else [False]:
            knots.append(
                quantile_knots(*(sampler.numbers(a, about_levels) for a in (drawn, values)))
            )
            sampler.stretch(drawn, knots[-1], about_levels)
    return replace(sampler, knots=tuple(knots)).seeded(matcher.seed)


def fit_conditional_sampler(
    estimator: Any, X: Any, Y: Any, columns: ColumnOptions = GUESS_COLUMNS
) -> FittedSampler:
    given = condition_rows(conditions := condition_schema(X), X)
    layout, names, *arrays = _read(Y, columns)
    rows, values = (as_columns(array, "Y", len(given)) for array in arrays)
    width = latent_width(estimator.latent_dim, len(layout.types) if layout else rows.shape[1])
    x_width = latent_width(estimator.x_latent_dim, given.shape[1], "x_latent_dim")
    matcher, models, first = _matcher(estimator), {}, {}
    with matcher.workers(len(rows)):
        rng = np.random.default_rng(matcher.seed)
        if estimator.x_latent_dim is not None:
            units = column_units(given)
            codes = matched_latents(given / units, x_width, matcher, rng)
            first["condition"] = regress(matcher, given, codes, rough_kernel(given, units))
            given = first["condition"].predict(given)
        x_units = column_units(given)
        y_units = np.ones(rows.shape[1]) if layout else column_units(rows)
        latents, unit = conditional_latents(given / x_units, rows / y_units, width, matcher, rng)
        for name, source, units, target in (
            ("decoder", latents, np.ones(width), _about_levels(layout, values)),
            ("encoder", rows, y_units, latents),
        ):
            joint = np.hstack([given, source])
            kernel = rough_kernel(joint, np.concatenate([unit * x_units, units]))
            models[name] = regress(matcher, joint, target, kernel)
    inputs = Inputs(public_name(estimator), len(conditions.columns))
    return FittedSampler(inputs, models | first, names, width, layout, conditions).seeded(
        matcher.seed
    )


def _matcher(estimator: Any) -> Matcher:
    return Matcher(
        "auto", Backend(estimator.backend, estimator.n_workers), draw_seed(estimator.random_state)
    )


def _read(Y: Any, columns: ColumnOptions) -> tuple[Layout | None, list[str] | None, Any, Any]:
    """Y's layout, names, coordinates and values. Rows of numbers are the last two, unchecked."""
    if (table := as_table(Y, "Y")) is None:
        return None, target_names(Y), Y, Y
    layout = Layout.fitted(table, columns)
    used = [column.name for column in layout.schema.used] if layout else table.names
    if layout is None:
        return None, used if table.named else None, (rows := cells.matrix(table, used)), rows
    return layout, used if table.named else None, layout.coordinates(table), layout.values(table)


def _about_levels(layout: Layout | None, values: np.ndarray) -> np.ndarray:
    """Numbers are interpolated about their levels' means, and so agree with those levels."""
    return values - layout.level_effects(values) if layout else values
