import gc
import weakref

import numpy as np
import pytest

from raykern.parallel.pool import LocalPool
from raykern.parallel.tasks import in_runs, sharing


@pytest.mark.parametrize(("count", "n_tasks"), [(0, 0), (1, 1), (4, 4), (72, 13)])
def test_brief_calls_go_in_few_tasks_and_come_back_in_order(count, n_tasks):
    sent = []
    with sharing(LocalPool(2), 100, "Adding") as mapped:
        together = in_runs(lambda function, runs: sent.extend(runs) or mapped(function, runs), 2)
        assert together(lambda shared, i: shared + i, range(count)) == list(range(100, 100 + count))
    assert len(sent) == n_tasks


@pytest.mark.cluster
def test_a_result_is_copied_once_and_can_be_written():
    from raykern.parallel.ray.calls import out_of_the_store

    (stored := np.arange(6.0).reshape(3, 2).T).setflags(write=False)
    copy = out_of_the_store({"points": stored, "again": [stored], "twice": lambda x: 2 * x})
    assert np.array_equal(copy["points"], stored) and not np.shares_memory(copy["points"], stored)
    assert copy["points"] is copy["again"][0] and copy["twice"](2) == 4
    assert copy["points"].flags.writeable and copy["points"].flags.f_contiguous


@pytest.mark.cluster
def test_a_copied_result_is_let_go_without_a_garbage_collection():
    from raykern.parallel.ray.calls import out_of_the_store

    gc.disable()
    try:
        copy = out_of_the_store(stored := np.ones(3))
        references = weakref.ref(stored), weakref.ref(copy)
        del stored, copy
        assert [reference() for reference in references] == [None, None]
    finally:
        gc.enable()
