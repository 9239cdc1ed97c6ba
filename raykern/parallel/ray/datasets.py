"""Ray Datasets, run without waiting for CPUs that this process's own workers hold."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyarrow as pa

from raykern.files import paths


def is_dataset(X: Any) -> bool:
    data = sys.modules.get("ray.data")
    return data is not None and isinstance(X, data.Dataset)


@contextmanager
def _running(dataset: Any) -> Iterator[None]:
    import ray

    from raykern.parallel.ray.capacity import Capacity
    from raykern.parallel.ray.group import actor_groups

    options = dataset.context.execution_options
    with ExitStack() as stack:
        stack.callback(setattr, options, "preserve_order", options.preserve_order)
        options.preserve_order = True
        holders = [g for g in actor_groups() if g.capacity.needs()["num_cpus"]]
        held = sum(len(group.workers) for group in holders)
        crowded = held >= Capacity.of("CPU").now() or ray.available_resources().get("CPU", 0) < 1
        for group in holders if crowded else ():
            stack.enter_context(group.suspended())
        yield


def write_dataset(dataset: Any, location: str) -> None:
    """Replace the folder with the rows as Parquet, in order."""
    paths.remove_folder(location)
    system, path = paths.resolve(location)
    with _running(dataset):
        paths.make_folder(location)
        dataset.write_parquet(path, filesystem=system, try_create_dir=False)


def dataset_batches(dataset: Any) -> Iterator[pa.Table]:
    """The rows in order. Ray's object store holds them meanwhile, and spills to disk."""
    with _running(dataset):
        held = dataset.materialize()
    held.context.execution_options.preserve_order = True
    yield from held.iter_batches(batch_size=1 << 17, batch_format="pyarrow")
