"""What a caller needs to know of a model: its columns, an example row, and its tensors."""

import numpy as np

from raykern.columns import dates
from raykern.columns.categories import MOST_INDICATORS, Category
from raykern.columns.quantities import Quantity
from raykern.columns.schema import Schema
from raykern.files.json_value import Json
from raykern.models.effects import typical_schema
from raykern.models.predictor import Predictor
from raykern.sampling.sampler import FittedSampler
from raykern.serving.tensors import datatype_of
from raykern.serving.v2 import offered_outputs

MOST_LISTED = 10_000  # columns without names; a sparse model may have millions
DATATYPES = {"number": "FP64", "ticks": "FP64", "boolean": "BOOL"}  # the others are BYTES


def schema_of(model: Predictor | FittedSampler) -> Schema:
    """Of what a request holds: a model's inputs, or a sampler's conditions."""
    if isinstance(model, FittedSampler):
        return model.conditions or Schema((), True)
    if model.inputs.count > MOST_LISTED and not model.inputs.names:
        return Schema((), False)
    return typical_schema(model)


def described_columns(schema: Schema) -> list[Json]:
    entries: list[Json] = []
    for column in schema.columns:
        entries.append({"name": column.name, "kind": column.kind, "required": column.width > 0})
        if isinstance(column, Category) and len(column.levels) <= MOST_INDICATORS:
            entries[-1]["levels"] = column.levels
    return entries


def example_row(schema: Schema) -> Json | list:
    """Each column's median or commonest level."""
    row = {column.name: _typical(column) for column in schema.used}
    return row if schema.named else list(row.values())


def _typical(column: Quantity | Category) -> str | float | None:
    if isinstance(column, Category):
        return next(filter(None, column.levels), None)
    if column.kind == "date":
        days = np.array([column.fill])
        kind = "timestamp[s]" if column.zone else dates.type_for(days)
        return dates.as_stamps(days, kind)[0].as_py().isoformat() + "Z" * bool(column.zone)
    return bool(column.fill) if column.kind == "boolean" else column.fill


def input_tensors(model: Predictor | FittedSampler) -> list[Json]:
    schema = schema_of(model)
    types = {column.name: DATATYPES.get(column.kind, "BYTES") for column in schema.used}
    if schema.named:
        return [{"name": name, "datatype": kind, "shape": [-1]} for name, kind in types.items()]
    datatype = "BYTES" if "BYTES" in types.values() else "FP64"
    return [{"name": "rows", "datatype": datatype, "shape": [-1, len(types) or model.inputs.count]}]


def output_tensors(model: Predictor | FittedSampler) -> list[Json]:
    if isinstance(model, FittedSampler):
        return []
    if (classes := model.classes) is None:
        shape = [-1, *model.prediction_shape]
        return [{"name": n, "datatype": "FP64", "shape": shape} for n in offered_outputs(model)]
    return [
        {"name": "predictions", "datatype": datatype_of(classes), "shape": [-1]},
        {"name": "probabilities", "datatype": "FP64", "shape": [-1, len(classes)]},
        {"name": "classes", "datatype": datatype_of(classes), "shape": [len(classes)]},
    ]
