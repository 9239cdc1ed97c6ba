"""Map functions over items, as tasks on a pool that all read one shared value."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.parallel.threads import map_on_cores

Mapper = Callable[[Callable[..., Any], Iterable[Any]], list[Any]]


@contextmanager
def sharing(pool: Pool | None, shared: object, stage: str) -> Iterator[Mapper]:
    """A `map` that calls function(shared, item), and sends `shared` to each worker once.

    In place of a single worker of this process, the calls run on all its cores.
    """
    if pool is None or (len(pool) < 2 and not pool.is_remote):
        yield lambda function, items: map_on_cores(partial(function, shared), items)
        return
    with pool.broadcast(shared) as sent:

        def mapped(function: Callable[..., Any], items: Iterable[Any]) -> list[Any]:
            each = list(items)
            return list(map_in_order(pool, function, len(each), lambda i: (sent, each[i]), stage))

        yield mapped


def in_runs(mapped: Mapper, n_workers: int) -> Mapper:
    """For calls so brief that sending each would cost about as much. The runs grow shorter, so that
    the workers still end together."""

    def together(function: Callable[..., Any], items: Iterable[Any]) -> list[Any]:
        left, runs = list(items), list[list[Any]]()
        while left:
            count = math.ceil(len(left) / (2 * n_workers))
            runs, left = [*runs, left[:count]], left[count:]
        return list(chain.from_iterable(mapped(partial(_calls, function), runs)))

    return together


def _calls(function: Callable[..., Any], shared: object, items: list[Any]) -> list[Any]:
    return [function(shared, item) for item in items]
