import errno
import os
import time
from contextlib import closing

import pytest

from raykern.parallel.backend import Backend
from raykern.parallel.pool import Client, LocalPool
from raykern.parallel.schedule import map_in_order, ready_workers, run_tasks


@pytest.mark.parametrize("backend", ["local", pytest.param("ray", marks=pytest.mark.cluster)])
def test_a_pool_runs_any_class_and_sends_a_broadcast_once(backend, tmp_path, request):
    if backend == "ray":
        request.getfixturevalue("ray")

    class Tally:
        def __init__(self, resources):
            self.total = 0

        def add(self, shared, i):
            self.total += shared["weight"] * i
            return self.total

    def arrive():
        (tmp_path / os.urandom(8).hex()).touch()
        return {"weight": 10}

    class Parcel(dict):
        def __reduce__(self):
            return arrive, ()

    with closing(Backend(backend, 2).open_pool(9, Tally)) as pool:
        with pool.broadcast(Parcel(weight=10)) as shared:
            totals = {}
            for _, worker, total in run_tasks(pool, "add", 9, lambda i: (shared, i), "Adding"):
                totals[worker] = max(total, totals.get(worker, 0))
        assert sum(totals.values()) == 360
        assert len(list(tmp_path.iterdir())) == (len(totals) if backend == "ray" else 0)
        assert list(map_in_order(pool, pow, 4, lambda i: (i, 2), "Squaring")) == [0, 1, 4, 9]


def test_an_error_waits_for_the_tasks_that_are_running(tmp_path):
    def task(i):
        time.sleep(0.3 * i)
        (tmp_path / str(1 // i)).touch()

    with pytest.raises(ZeroDivisionError):
        list(run_tasks(LocalPool(2), task, 2, lambda i: (i,), "Writing"))
    assert os.listdir(tmp_path) == ["1"]


@pytest.mark.cluster
def test_an_interrupt_waits_for_the_clients_that_are_running(ray, tmp_path):
    def task(i):
        time.sleep(i)
        (tmp_path / str(i)).touch()

    with closing(Backend("ray", 2).open_pool(2)) as pool:
        ready_workers(pool)
        tasks = run_tasks(pool, Client(task), 2, lambda i: (i,), "Writing")
        next(tasks)
        with pytest.raises(KeyboardInterrupt):
            tasks.throw(KeyboardInterrupt)
        assert sorted(os.listdir(tmp_path)) == ["0", "1"]


def test_a_task_that_fails_for_a_passing_reason_is_tried_again(monkeypatch):
    monkeypatch.setattr("raykern.parallel.schedule.PAUSE_SECONDS", 0.001)
    faults = [ConnectionResetError(), TimeoutError(), OSError(errno.ESTALE, "Stale file handle")]

    def task(i):
        if i == 1 and faults:
            raise faults.pop()
        return i

    assert list(map_in_order(LocalPool(2), task, 3, lambda i: (i,), "Reading")) == [0, 1, 2]
    for fault, tries in (PermissionError(), 1), (ConnectionResetError(), 5):
        faults += 9 * [fault]
        with pytest.raises(type(fault)):
            list(map_in_order(LocalPool(2), task, 3, lambda i: (i,), "Reading"))
        assert len(faults) == 9 - tries
        faults.clear()


@pytest.mark.parametrize("address", ["http://127.0.0.1:8265", "https://127.0.0.1"])
def test_a_dashboards_address_is_not_a_cluster_to_join(address, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", address)
    monkeypatch.setattr("raykern.parallel.backend.ray_is_running", lambda: False)
    assert not Backend().uses_ray()
