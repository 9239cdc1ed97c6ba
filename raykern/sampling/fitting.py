"""From a sampler's options and the user's rows to a `FittedSampler`: the paper's Algorithm 4."""

from dataclasses import replace
from typing import Any

import numpy as np

from raykern.columns import cells
from raykern.columns.checks import as_columns, as_rows, draw_seed
from raykern.columns.conditions import condition_rows, condition_schema, conditions_among
from raykern.columns.header import Header
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.columns.layout import Layout
from raykern.columns.schema import Schema
from raykern.columns.zones import zone_of
from raykern.data.inputs import Inputs, public_name
from raykern.data.repeats import distinct_rows
from raykern.files.frames import as_table, target_names
from raykern.files.table import Table
from raykern.multiscale.hosted import HostedModel
from raykern.parallel.backend import Backend
from raykern.sampling.conditioning import Conditioning
from raykern.sampling.latents import (
    column_units,
    conditional_latents,
    latent_width,
    matched_latents,
)
from raykern.sampling.rules import Rules
from raykern.sampling.sampler import FittedSampler
from raykern.sampling.triangular.mapping import TriangularMap
from raykern.transport.maps import regress, rough_kernel
from raykern.transport.matcher import Matcher
from raykern.transport.smoothing import MOST_AXES

MOST_IN_SEQUENCE = 128  # more columns of plain numbers are taken for an image or a curve


def fit_sampler(estimator: Any, Y: object, columns: ColumnOptions = GUESS_COLUMNS) -> FittedSampler:
    layout, names, rows, values = _read(table := as_table(Y, "Y"), Y, columns)
    if layout is None:
        rows = values = as_rows(Inputs.of_array(public_name(estimator), rows)[1], "Y")
    count = len(layout.types) if layout else rows.shape[1]
    width, matcher = latent_width(estimator.latent_dim, count), _matcher(estimator)
    units, rng = 1.0 if layout else column_units(rows), np.random.default_rng(matcher.seed)
    with matcher.workers(len(rows)):  # which the regressions then share
        latents = matched_latents(rows / units, width, matcher, rng)
        decoder = regress(matcher, latents, _about_levels(layout, values), rough_kernel(latents))
        encoder = regress(matcher, *_without_repeats(rows, latents), rough_kernel(rows, units))
    models = {"decoder": decoder, "encoder": encoder}
    inputs, header = Inputs(public_name(estimator), count, names), _header(table, layout, names)
    sampler = FittedSampler(inputs, models, names, width, layout, header=header)
    return _able_to_draw(sampler, estimator, None, [table], values, rng).seeded(matcher.seed)


def fit_conditional_sampler(
    estimator: Any, X: object, Y: object, columns: ColumnOptions = GUESS_COLUMNS
) -> FittedSampler:
    X, stated = conditions_among(X, whole := as_table(Y, "Y"), columns.categorical)
    given, table = condition_rows(conditions := condition_schema(X), X), whole
    if whole is not None and stated is not None:
        table = whole.select(free := [name for name in whole.names if name not in stated.names])
        columns = columns.narrowed(whole, free)
    layout, names, *arrays = _read(table, Y, columns)
    rows, values = (as_columns(array, "Y", len(given)) for array in arrays)
    width = latent_width(estimator.latent_dim, len(layout.types) if layout else rows.shape[1])
    x_width = latent_width(estimator.x_latent_dim, given.shape[1], "x_latent_dim")
    matcher, first = _matcher(estimator), {}
    with matcher.workers(len(rows)):
        rng = np.random.default_rng(matcher.seed)
        if estimator.x_latent_dim is not None:
            units = column_units(given)
            codes = matched_latents(given / units, x_width, matcher, rng)
            first["condition"] = regress(matcher, given, codes, rough_kernel(given, units))
            given = first["condition"].predict(given)
        conditioning, models = _conditional_maps(given, rows, values, layout, width, matcher, rng)
    inputs = Inputs(public_name(estimator), len(conditions.columns))
    header = _header(whole, layout, names, stated, conditions)
    names = names if header is None else header.names
    sampler = FittedSampler(inputs, models | first, names, width, layout, conditions, header)
    sampler = replace(sampler, conditioning=conditioning)
    return _able_to_draw(sampler, estimator, X, [whole, as_table(X)], values, rng).seeded(
        matcher.seed
    )


def _conditional_maps(
    given: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    layout: Layout | None,
    width: int,
    matcher: Matcher,
    rng: np.random.Generator,
) -> tuple[Conditioning, dict[str, HostedModel]]:
    """The decoder and the encoder, between latents and what the conditions leave of the rows."""
    values = _about_levels(layout, values)
    has_axes = width > MOST_AXES and layout is None
    numbers = values[:, : layout.n_smooth] if layout else None
    conditioning = Conditioning.of(given, rows, numbers, not has_axes)
    rows, values = (
        conditioning.residual_rows(given, rows),
        conditioning.residual_values(given, values),
    )
    x_units = column_units(given := conditioning.inputs(given))
    if has_axes:
        conditioning = conditioning.with_axes(rows, width)
        rest = values - (latents := conditioning.scores(rows)) @ conditioning.axes
        return conditioning, {"decoder": regress(matcher, latents, rest, rough_kernel(latents))}
    y_units = np.ones(rows.shape[1]) if layout else column_units(rows)
    latents, unit = conditional_latents(given / x_units, rows / y_units, width, matcher, rng)

    def fitted(source: np.ndarray, units: np.ndarray, target: np.ndarray) -> HostedModel:
        joint = np.hstack([given, source])
        kernel = rough_kernel(joint, np.append(unit * x_units, units))
        return regress(matcher, *_without_repeats(joint, target), kernel)

    decoder = fitted(latents, np.ones(width), values)
    return conditioning, {"decoder": decoder, "encoder": fitted(rows, y_units, latents)}


def _without_repeats(rows: np.ndarray, latents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal rows have different latents, whose mean would decode to none of them."""
    first = distinct_rows(rows)[0]
    return rows[first], latents[first]


def _able_to_draw(
    sampler: FittedSampler,
    estimator: Any,
    X: object,
    tables: list[Table | None],
    values: np.ndarray,
    rng: np.random.Generator,
) -> FittedSampler:
    """A latent with fewer dimensions than the rows is the user's word that they lie on a surface,
    and only the decoder keeps to that."""
    _, inputs, given = (np.broadcast_to(a, (len(values), a.shape[1])) for a in sampler.given(X))
    drawn = sampler.cells(values).astype(float)
    columns = _columns(None if "condition" in sampler.maps else sampler.conditions, given)
    columns += _columns(sampler.layout.schema if sampler.layout else None, drawn)
    rules = Rules.of(rows := np.hstack([given, drawn]), [kind for _, kind in columns])
    is_wide = sampler.layout is None and rows.shape[1] > MOST_IN_SEQUENCE
    if is_wide or (estimator.latent_dim is not None and estimator.latent_dim < drawn.shape[1]):
        decoder = sampler.decoder.calibrated(inputs, values, rng)
        return replace(sampler, rules=rules, gains=decoder.gains, knots=decoder.knots)
    zones = {
        j: _zone(tables, name, rows[:, j])
        for j, (name, kind) in enumerate(columns)
        if kind == "date"
    }
    triangular = TriangularMap.fitted(rows, rules, given.shape[1], zones, rng)
    return replace(sampler, rules=rules, triangular=triangular)


def _columns(schema: Schema | None, rows: np.ndarray) -> list[tuple[str, str]]:
    """The name and the kind of each."""
    return [(c.name, c.kind) for c in schema.used] if schema else [("", "number")] * rows.shape[1]


def _zone(tables: list[Table | None], name: str, days: np.ndarray) -> str:
    table = next((table for table in tables if table and name in table.names), None)
    return zone_of(table, name, days) if table else ""


def _header(
    table: Table | None,
    layout: Layout | None,
    drawn: list[str] | None,
    given: Table | None = None,
    conditions: Schema | None = None,
) -> Header | None:
    if table is None or drawn is None:
        return None
    shown = table.select([n for n in table.names if n in drawn or (given and n in given.names)])
    numbers = [c.name for c in layout.schema.used if c.kind == "number"] if layout else drawn
    return Header.fitted(shown, numbers, given, conditions)


def _matcher(estimator: Any) -> Matcher:
    backend = Backend(estimator.backend, estimator.n_workers)
    return Matcher("auto", backend, draw_seed(estimator.random_state))


def _read(
    table: Table | None, Y: Any, columns: ColumnOptions
) -> tuple[Layout | None, list[str] | None, Any, Any]:
    """Y's layout, names, coordinates and values. Rows of numbers are the last two, unchecked."""
    if table is None:
        return None, target_names(Y), Y, Y
    layout = Layout.fitted(table, columns)
    used = [column.name for column in layout.schema.used] if layout else table.names
    if layout is None:
        return None, used if table.named else None, (rows := cells.matrix(table, used)), rows
    return layout, used if table.named else None, layout.coordinates(table), layout.values(table)


def _about_levels(layout: Layout | None, values: np.ndarray) -> np.ndarray:
    """Numbers are interpolated about their levels' means, and so agree with those levels."""
    return values - layout.level_effects(values) if layout else values
