"""The newest whole version of a model folder, ready to answer."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from ray.util.metrics import Counter

from raykern.files import paths
from raykern.files.json_value import Json
from raykern.models.predictor import Predictor
from raykern.models.saving import NO_PREDICTIONS, Reader
from raykern.parallel.backend import Backend
from raykern.sampling.sampler import FittedSampler
from raykern.serving.journal import Journal
from raykern.serving.settings import Settings
from raykern.store.folder import MANIFEST, SavedModel, open_folder, read_folder

POLL_SECONDS, OBJECT_STORE_SECONDS = 1.0, 10.0  # a store charges for each request
RETRY_SECONDS, LONGEST_RETRY = 5.0, 300.0  # a refused version's files may still be on their way


@dataclass(frozen=True)
class Version:
    name: str
    model: Predictor | FittedSampler

    @property
    def predictor(self) -> Predictor:
        if isinstance(self.model, FittedSampler):
            raise ValueError(NO_PREDICTIONS)
        return self.model


class Watcher:
    """A new version becomes `current` only after every cluster has loaded and answered."""

    def __init__(
        self, settings: Settings, journal: Journal, on_change: Callable[[], None] = lambda: None
    ):
        self._location, self._journal, self._on_change = settings.model, journal, on_change
        self._backend = Backend(settings.backend, settings.n_workers, settings.device)
        self._refusals = Counter("raykern_refused_versions", "New versions that did not load.")
        self._stopped = threading.Event()
        self.current = self._load()
        self.refusal: Json | None = None
        self._last_refused: tuple | None = None
        threading.Thread(target=self._watch, daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _load(self) -> Version:
        def load(saved: SavedModel) -> Version:
            served = Reader(saved, self._backend).served()
            for fit in served.fits:
                fit.warm_up()
            return Version(saved.version.removeprefix("data-"), served)

        return read_folder(self._location, load)

    def _watch(self) -> None:
        """The manifest is read when its size or time changes, and once more: a second save may
        have the same size, and come within one tick of a coarse clock."""
        manifest = paths.join(self._location, MANIFEST)
        pause = OBJECT_STORE_SECONDS if paths.is_object_store(manifest) else POLL_SECONDS
        seen, due, delay = None, 0.0, RETRY_SECONDS
        while not self._stopped.wait(pause):
            try:
                stamp: tuple | None = paths.stamp(manifest)
            except OSError:
                stamp = None
            if is_new := stamp != seen:
                seen, due, delay = stamp, 0.0, RETRY_SECONDS
            if time.monotonic() < due:
                continue
            if self._take_newest():
                due = 0.0 if is_new else float("inf")
            else:
                due, delay = time.monotonic() + delay, min(2 * delay, LONGEST_RETRY)

    def _take_newest(self) -> bool:
        name, old = None, self.current.name
        try:
            if (name := open_folder(self._location).version.removeprefix("data-")) == old:
                self._last_refused = None
                return True
            self.current = self._load()
        except Exception as error:  # whatever is wrong with the new one, the old one serves
            self._refuse(name, str(error) or type(error).__name__)
            return False
        self._last_refused = None
        self._journal.say(f"Took version {self.current.name}, in place of {old}.")
        self._on_change()
        return True

    def _refuse(self, name: str | None, reason: str) -> None:
        if (name, reason) == self._last_refused:
            return
        self._last_refused, now = (name, reason), datetime.now(UTC).isoformat(timespec="seconds")
        self.refusal = {"version": name, "reason": reason, "time": now}
        self._refusals.inc()
        which = f"version {name}" if name else "what is in the folder"
        line = f"Refused {which}, and kept version {self.current.name}. {reason}"
        self._journal.say(line, logging.WARNING)
        self._on_change()
