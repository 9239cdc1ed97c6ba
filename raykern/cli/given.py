"""The values of `raykern sample --given`, and whether the table has any row like them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow as pa

from raykern.cli.terminal import note
from raykern.columns import cells, dates
from raykern.columns.conditions import conditions_among
from raykern.columns.kinds import ColumnOptions
from raykern.files.numerals import MISSING_WORDS, plain_numerals
from raykern.files.table import Table, listing
from raykern.sampling.sampler import FittedSampler


def fixed_values(
    table: Table, pairs: list[tuple[str, str]], categorical: Sequence[str]
) -> dict[str, object]:
    """The value fixed for each given column, in that column's kind."""
    fixed = dict[str, object]()
    for written, text in pairs:
        if (name := table.find(written)) in fixed:
            raise ValueError(f"--given names {name!r} twice.")
        with warnings.catch_warnings(action="ignore"):  # the fit will give them
            selection = ColumnOptions([name], (), categorical, needs_columns=False)
            kind = selection.kinds(table, [name])[name]
        read = _quantity if kind in ("number", "date") else _label
        fixed[name] = read(table, name, text.strip(), kind)
    return fixed


def real_conditions(fixed: Sequence[str], table: Table, categorical: Sequence[str]) -> Table:
    """The given columns of the table's own rows, as a sampler takes them."""
    with warnings.catch_warnings(action="ignore"):
        return conditions_among(list(fixed), table, categorical)[0]


def note_contradictions(sampler: FittedSampler, fixed: dict[str, object], real: Table) -> None:
    """Name each two conditions that do not go together in the `real` ones."""
    assert sampler.conditions is not None and sampler.rules is not None
    columns = sampler.conditions.used
    given, rows = sampler.given(fixed)[0][0], sampler.given(real)[0]
    clashes = [
        (i, j) for i, j, _ in sampler.rules.orders if max(i, j) < len(given) and given[i] > given[j]
    ]
    for pair in combinations(range(len(columns)), 2):
        i, j = sorted(pair, key=lambda k: columns[k].kind != "category")
        if columns[i].kind != "category":
            continue
        beside = rows[rows[:, i] == given[i], j]
        if columns[j].kind == "category":
            is_seen = given[j] in beside
        elif np.isnan(given[j]):
            is_seen = np.isnan(beside).any()
        else:
            is_seen = (beside <= given[j]).any() and (beside >= given[j]).any()
        clashes += [] if is_seen else [pair]
    for i, j in clashes:
        note(
            f"No row that was fitted has {columns[i].name!r} and {columns[j].name!r} together as "
            "they are given, so the other columns are a guess."
        )


def _quantity(table: Table, name: str, text: str, kind: str) -> object:
    if text.lower() in MISSING_WORDS:
        return None
    if kind == "date":
        if not dates.looks_like_date(text):
            raise ValueError(f"--given {name}: {text!r} is not a date.")
        return text
    try:  # as the file would spell it
        cell = plain_numerals(pa.table({name: [text]}), "--given", ",", table.decimal or ".")
        (value,) = cells.numbers(replace(table, data=cell), name, cells.unit_of(table.column(name)))
    except ValueError:
        raise ValueError(f"--given {name}: {text!r} is not a number.") from None
    if not np.nanmin(values := cells.numbers(table, name)) <= value <= np.nanmax(values):
        note(f"{name}={text} is outside the table's range. The other columns keep to their own.")
    return value


def _label(table: Table, name: str, text: str, kind: str) -> object:
    """As the table spells it: `true` finds `True`, and `NA` an empty cell."""
    known = cells.distinct(cells.text(table, name))[0]
    alike = [text] if text in known else [k for k in known if cells.loose(k) == cells.loose(text)]
    if not alike:
        listed = listing(sorted(filter(None, known)))
        raise ValueError(f"--given {name}: no row has {text!r}. There are {listed}.")
    is_typed = kind == "boolean" and not cells.is_text(table.column(name))
    return alike[0] and alike[0] == "true" if is_typed else alike[0]
