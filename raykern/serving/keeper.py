"""The actor that owns an application's workers, and the replicas' view of it.

It is detached, so the workers outlive any replica and any redeployment, and it ends itself when
the application is gone. It is off the query path: replicas call the workers directly.
"""

import copy
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import ray
from ray.actor import ActorHandle

from raykern.files.credentials import with_secrets
from raykern.files.json_value import Json
from raykern.models.fitted import hosted_fits
from raykern.multiscale.hosted import HostedModel
from raykern.parallel.backend import Backend
from raykern.parallel.clients import Borrowed
from raykern.parallel.placement import Placement
from raykern.parallel.ray.group import NAMESPACE, ONE_THREAD
from raykern.parallel.ray.private import ON_THE_HEAD
from raykern.serving.journal import Journal, log
from raykern.serving.mirror import Mirrored, can_mirror
from raykern.serving.settings import Settings
from raykern.serving.versions import Version, Watcher

RETIRE_SECONDS = 40  # a replaced version stays this long, for the requests that began with it
TIDY_SECONDS = 1
HOLD_SECONDS = 5  # a replica's question is held open this long for news, so an idle one seldom asks


class StaleVersionError(RuntimeError):
    """The keeper no longer has the version that a replica asked about."""


@ray.remote(num_cpus=0, max_concurrency=128)
class Keeper:
    def __init__(self, app_name: str):
        self._app_name = app_name
        self._watchers: dict[tuple, Watcher] = {}
        self._asked: dict[tuple, float] = {}
        self._lent: dict[str, tuple[Placement, float]] = {}
        self._lock, self._news = threading.Lock(), threading.Condition()
        threading.Thread(target=self._tidy, daemon=True).start()

    def current(self, settings: Settings, known: tuple) -> tuple[tuple, Version | None]:
        """The version's identity and the last refusal, as soon as they are not those `known`.

        With a new identity comes the version, on borrowed placements. It has its clusters only if
        a replica may mirror them.
        """
        source = with_secrets(settings.model), settings.n_workers, settings.device
        if source not in self._watchers:
            with self._lock:
                if source not in self._watchers:
                    self._watchers[source] = Watcher(settings, Journal(self._app_name), self._tell)
        self._asked[source], watcher = time.monotonic(), self._watchers[source]
        with self._news:
            self._news.wait_for(lambda: _state(watcher.current, watcher) != known, HOLD_SECONDS)
        self._asked[source], version = time.monotonic(), watcher.current
        hosted, state = hosted_fits(version.model), _state(version, watcher)
        placements = [fit.ensemble.placement for fit in hosted]
        self._lent.update({each.key: (each, time.monotonic()) for each in placements})
        if state[0] == known[0]:
            return state, None
        mirror = settings.device == "cpu" and can_mirror([fit.model for fit in hosted])
        return state, replace(version, model=version.model.lent(lambda fit: fit.borrowed(mirror)))

    def _tell(self) -> None:
        with self._news:
            self._news.notify_all()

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
        while True:
            time.sleep(TIDY_SECONDS)
            try:
                self._retire(time.monotonic())
            except Exception as error:  # Serve's controller may be restarting, so try again
                log.warning("The keeper could not tidy up: %s", error)

    def _retire(self, now: float) -> None:
        from ray import serve

        if now - max(self._asked.values(), default=0) > HOLD_SECONDS + 1:  # no replica is asking
            if self._app_name not in serve.status().applications:
                ray.kill(ray.get_runtime_context().current_actor)
            return
        for source, asked in list(self._asked.items()):
            if now - asked > RETIRE_SECONDS:
                del self._asked[source]
                self._watchers.pop(source).stop()
        for key, (placement, asked) in list(self._lent.items()):
            if now - asked > RETIRE_SECONDS:
                del self._lent[key]
            else:
                with suppress(Exception):  # a query that needs the clusters will say why
                    placement.welcome()


def _state(version: Version, watcher: Watcher) -> tuple:
    keys = (model.ensemble.placement.key for model in hosted_fits(version.model))
    return (version.name, *keys), watcher.refusal


class _KeptPlacement(Borrowed):
    """A replica's copy of a placement, which the keeper mends."""

    def __init__(self, client: "KeeperClient", placement: Placement):
        super().__init__(placement)
        self._client = client

    def load(self, shards: list[int]) -> None:
        self.lost(0, [])  # the copy was made in the middle of a repair

    def lost(self, worker: int, asked: list[int]) -> bool:
        self.workers, lost = self._client.call("repair", self.key, worker, asked)
        if lost:
            self._client.on_restart(lost)
        return bool(lost) or all(self.workers[shard] == worker for shard in asked)


class KeeperClient:
    """What a `Watcher` is to a replica that holds the model itself."""

    def __init__(self, settings: Settings, app_name: str, on_restart: Callable[[int], None]):
        self._settings, self._app_name, self.on_restart = settings, app_name, on_restart
        self._identity: tuple | None = None
        self.refusal: Json | None = None
        self._keeper = self._find()
        self._stopped = threading.Event()
        self._refresh()
        threading.Thread(target=self._watch, daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def call(self, method: str, *arguments: object) -> Any:
        try:
            return ray.get(getattr(self._keeper, method).remote(*arguments))
        except ray.exceptions.RayActorError:
            self._keeper = self._find()
            raise StaleVersionError from None

    def _find(self) -> ActorHandle:
        return Keeper.options(  # type: ignore[attr-defined]
            name=f"raykern-keeper-{self._app_name}",
            namespace=NAMESPACE,  # a redeployment may come from another job
            lifetime="detached",
            get_if_exists=True,
            resources=ON_THE_HEAD,
            runtime_env={"env_vars": ONE_THREAD},
        ).remote(self._app_name)

    def _refresh(self) -> None:
        state, news = self.call("current", self._settings, (self._identity, self.refusal))
        if news is not None:
            version = copy.deepcopy(news)  # out of the object store
            self.current = replace(version, model=version.model.lent(self._kept))
        self._identity, self.refusal = state

    def _kept(self, fit: HostedModel) -> HostedModel:
        placement = _KeptPlacement(self, fit.ensemble.placement)
        if fit.model.parts:
            return Mirrored(fit.model, placement)
        return HostedModel(fit.model, Backend("ray"), placement)

    def _watch(self) -> None:
        while not self._stopped.is_set():
            try:
                self._refresh()
            except Exception as error:  # requests that need a worker get 503 until it is back
                log.warning("The keeper did not answer: %r", error)
                time.sleep(1)
