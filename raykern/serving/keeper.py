"""The actor that owns an application's workers, and the replicas' view of it.

It is detached, so the workers outlive any replica and any redeployment, and it ends itself when
the application is gone. It is off the query path: replicas call the workers directly.
"""

import copy
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import ray

from raykern.multiscale.ensemble import Ensemble
from raykern.parallel.placement import group_by_worker
from raykern.parallel.pool import Pool
from raykern.parallel.ray.group import ONE_THREAD
from raykern.serving.settings import Settings
from raykern.serving.versions import Version, Watcher

RETIRE_SECONDS = 30  # a replaced version stays this long, for the requests that began with it


class StaleVersionError(RuntimeError):
    """The keeper no longer has the version that a replica asked about."""


@dataclass
class _Borrowed:
    """Stands in for a `Resident` whose clusters are the keeper's."""

    ensemble: Ensemble

    @property
    def model(self) -> Any:
        return self.ensemble.model


@ray.remote(num_cpus=0, max_concurrency=32)
class Keeper:
    def __init__(self, app_name: str):
        self._app_name = app_name
        self._watchers: dict[Settings, Watcher] = {}
        self._asked: dict[Settings, float] = {}
        self._lent: dict[str, tuple[Ensemble, float]] = {}
        self._lock = threading.Lock()
        threading.Thread(target=self._tidy, daemon=True).start()

    def current(self, settings: Settings, known: str | None) -> tuple[str, Any] | None:
        """The version's name and its estimator without clusters; None if it is `known`."""
        if settings not in self._watchers:
            with self._lock:
                self._watchers[settings] = self._watchers.get(settings) or Watcher(settings)
        self._asked[settings] = now = time.monotonic()
        version = self._watchers[settings].current
        ensembles = {name: r.ensemble for name, r in version.estimator._residents.items()}
        self._lent.update({ensemble.token: (ensemble, now) for ensemble in ensembles.values()})
        if known in [ensemble.token for ensemble in ensembles.values()]:
            return None
        head = copy.copy(version.estimator)
        head._residents = {
            name: (replace(e.model, parts=()), e.pool, e.token, dict(e.placement.workers))
            for name, e in ensembles.items()
        }
        return version.name, head

    def repair(self, token: str, worker: int, asked: list[int]) -> tuple[dict[int, int], int]:
        """Reload a worker's clusters if it did lose them. Returns the placement, and 1 if so."""
        if token not in self._lent:
            raise StaleVersionError
        ensemble = self._lent[token][0]
        placement = ensemble.placement
        # Another replica may have had it reloaded already.
        holds = ensemble.pool.submit(worker, "holds", token, asked)
        lost = bool(holds.exception() or not holds.result()) and placement.lost(worker, asked)
        placement.group(range(len(ensemble.model.parts)))
        return dict(placement.workers), int(lost)

    def _tidy(self) -> None:
        from ray import serve

        while True:
            time.sleep(1)
            now = time.monotonic()
            if now - max(self._asked.values(), default=0) > 2.5:  # no replica is polling
                if self._app_name not in serve.status().applications:
                    ray.kill(ray.get_runtime_context().current_actor)
                continue
            for settings, asked in list(self._asked.items()):
                if now - asked > RETIRE_SECONDS:
                    del self._asked[settings]
                    self._watchers.pop(settings).stop()
            for token, (_, asked) in list(self._lent.items()):
                if now - asked > RETIRE_SECONDS:
                    del self._lent[token]


class _KeptPlacement:
    """A replica's copy of a placement, which the keeper mends."""

    def __init__(self, client: "KeeperClient", token: str, workers: dict[int, int]):
        self._client, self._token, self._workers = client, token, workers

    def group(self, clusters: Iterable[int]) -> dict[int, list[int]]:
        by_worker = group_by_worker(self._workers, clusters)
        if -1 in by_worker:  # copied in the middle of a repair
            self.lost(0, by_worker[-1])
            return self.group([j for held in by_worker.values() for j in held])
        return by_worker

    def lost(self, worker: int, asked: list[int]) -> bool:
        self._workers, lost = self._client.call("repair", self._token, worker, asked)
        self._client.on_restart(lost)
        return True


class KeeperClient:
    """What a `Watcher` is to a replica that holds the model itself."""

    def __init__(self, settings: Settings, app_name: str, on_restart: Any):
        self._settings, self._app_name, self.on_restart = settings, app_name, on_restart
        self._token: str | None = None
        self._keeper = self._find()
        self._stopped = threading.Event()
        self._refresh()
        threading.Thread(target=self._watch, daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def call(self, method: str, *arguments: Any) -> Any:
        try:
            return ray.get(getattr(self._keeper, method).remote(*arguments))
        except ray.exceptions.RayActorError:
            self._keeper = self._find()
            raise StaleVersionError from None

    def _find(self) -> Any:
        return Keeper.options(  # type: ignore[attr-defined]
            name=f"raykern-keeper-{self._app_name}",
            namespace="raykern",  # a redeployment may come from another job
            lifetime="detached",
            get_if_exists=True,
            runtime_env={"env_vars": ONE_THREAD},
        ).remote(self._app_name)

    def _refresh(self) -> None:
        answer = self.call("current", self._settings, self._token)
        if answer is not None:
            name, estimator = copy.deepcopy(answer)
            lent = estimator._residents
            estimator._residents = {key: self._borrow(*parts) for key, parts in lent.items()}
            self.current, self._token = Version(name, estimator), next(iter(lent.values()))[2]

    def _borrow(self, model: Any, pool: Pool, token: str, workers: dict[int, int]) -> _Borrowed:
        ensemble: Any = Ensemble(pool)
        ensemble.model, ensemble.token = model, token
        ensemble.placement = _KeptPlacement(self, token, workers)
        return _Borrowed(ensemble)

    def _watch(self) -> None:
        while not self._stopped.wait(0.5):
            with suppress(Exception):  # requests get 503 until the keeper is back
                self._refresh()
