"""Ray Datasets, run so that their rows keep their order."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from raykern.files import paths


def is_dataset(X: object) -> bool:
    data = sys.modules.get("ray.data")
    return data is not None and isinstance(X, data.Dataset)


@contextmanager
def _in_order(dataset: Any) -> Iterator[None]:
    options = dataset.context.execution_options
    before, options.preserve_order = options.preserve_order, True
    try:
        yield
    finally:
        options.preserve_order = before


def write_dataset(dataset: Any, location: str) -> None:
    """Replace the folder with the rows as Parquet, in order."""
    paths.remove_folder(location)
    system, path = paths.resolve(location)
    with _in_order(dataset):
        paths.make_folder(location)
        dataset.write_parquet(path, filesystem=system, try_create_dir=False)


def dataset_batches(dataset: Any) -> Iterator[pa.Table]:
    """The rows in order. Ray's object store holds them meanwhile, and spills to disk."""
    with _in_order(dataset):
        held = dataset.materialize()
    held.context.execution_options.preserve_order = True
    yield from held.iter_batches(batch_size=1 << 17, batch_format="pyarrow")
