"""The actor that owns an application's workers, and the replicas' view of it.

It is detached, so the workers outlive any replica and any redeployment, and it ends itself when
the application is gone. It is off the query path: replicas call the workers directly.
"""

import copy
import threading
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import ray

from raykern.estimators.handles.handle import Handle
from raykern.multiscale.hosted import HostedModel
from raykern.parallel.backend import Backend
from raykern.parallel.placement import Placement
from raykern.parallel.pool import Pool
from raykern.parallel.ray.group import NAMESPACE, ON_THE_HEAD, ONE_THREAD
from raykern.serving.settings import Settings
from raykern.serving.versions import Version, Watcher

RETIRE_SECONDS = 30  # a replaced version stays this long, for the requests that began with it


class StaleVersionError(RuntimeError):
    """The keeper no longer has the version that a replica asked about."""


@ray.remote(num_cpus=0, max_concurrency=32)
class Keeper:
    def __init__(self, app_name: str):
        self._app_name = app_name
        self._watchers: dict[Settings, Watcher] = {}
        self._asked: dict[Settings, float] = {}
        self._lent: dict[str, tuple[Placement, float]] = {}
        self._lock = threading.Lock()
        threading.Thread(target=self._tidy, daemon=True).start()

    def current(self, settings: Settings, known: tuple | None) -> tuple[tuple, Handle, dict] | None:
        """The version's identity, its handle without the hosted models, and for each of those its
        head and placement. None if that identity is `known`."""
        if settings not in self._watchers:
            with self._lock:
                self._watchers[settings] = self._watchers.get(settings) or Watcher(settings)
        self._asked[settings] = now = time.monotonic()
        version = self._watchers[settings].current
        hosted = version.model.hosted
        placements = {name: model.ensemble.placement for name, model in hosted.items()}
        self._lent.update({placement.key: (placement, now) for placement in placements.values()})
        identity = version.name, *(placement.key for placement in placements.values())
        if identity == known:
            return None
        others = {name: m for name, m in version.model.models.items() if name not in hosted}
        lent = {
            name: (replace(hosted[name].model, parts=()), p.pool, p.key, list(p.workers))
            for name, p in placements.items()
        }
        return identity, replace(version.model, models=others), lent

    def repair(self, key: str, worker: int, asked: list[int]) -> tuple[list[int], int]:
        """Reload a worker's clusters if it did lose them. Returns the placement, and 1 if so."""
        if key not in self._lent:
            raise StaleVersionError
        placement = self._lent[key][0]
        # Another replica may have had it reloaded already.
        failed = bool(asked) and placement.pool.submit(worker, "sizes", key, asked).exception()
        lost = bool(failed) and placement.lost(worker, asked)
        placement.group(range(len(placement.workers)))
        return list(placement.workers), int(lost)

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
            for key, (placement, asked) in list(self._lent.items()):
                if now - asked > RETIRE_SECONDS:
                    del self._lent[key]
                else:
                    with suppress(Exception):  # a query that needs the clusters will say why
                        placement.welcome()


class _KeptPlacement(Placement):
    """A replica's copy of a placement, which the keeper mends."""

    def __init__(self, client: "KeeperClient", pool: Pool, key: str, workers: list[int]):
        self._client, self.pool, self.key, self.workers = client, pool, key, workers

    def welcome(self) -> None:
        """The keeper does."""

    def load(self, shards: list[int]) -> None:
        self.lost(0, [])  # the copy was made in the middle of a repair

    def lost(self, worker: int, asked: list[int]) -> bool:
        self.workers, lost = self._client.call("repair", self.key, worker, asked)
        self._client.on_restart(lost)
        return True


class KeeperClient:
    """What a `Watcher` is to a replica that holds the model itself."""

    def __init__(self, settings: Settings, app_name: str, on_restart: Any):
        self._settings, self._app_name, self.on_restart = settings, app_name, on_restart
        self._identity: tuple | None = None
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
            namespace=NAMESPACE,  # a redeployment may come from another job
            lifetime="detached",
            get_if_exists=True,
            resources=ON_THE_HEAD,
            runtime_env={"env_vars": ONE_THREAD},
        ).remote(self._app_name)

    def _refresh(self) -> None:
        if (answer := self.call("current", self._settings, self._identity)) is not None:
            identity, handle, lent = copy.deepcopy(answer)
            borrowed = {
                name: HostedModel(head, Backend("ray"), _KeptPlacement(self, *placed))
                for name, (head, *placed) in lent.items()
            }
            self.current = Version(identity[0], replace(handle, models=handle.models | borrowed))
            self._identity = identity

    def _watch(self) -> None:
        while not self._stopped.wait(0.5):
            with suppress(Exception):  # requests get 503 until the keeper is back
                self._refresh()
