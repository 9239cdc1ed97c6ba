"""The newest whole version of a model folder, ready to answer."""

import logging
import threading
import time
from dataclasses import dataclass

from raykern.estimators.handles.handle import Handle
from raykern.estimators.handles.saving import read_handle
from raykern.parallel.backend import Backend
from raykern.serving.settings import Settings
from raykern.store.folder import SavedModel, open_folder, read_folder

POLL_SECONDS, RETRY_SECONDS = 1.0, 5.0
log = logging.getLogger("ray.serve")


@dataclass(frozen=True)
class Version:
    name: str
    model: Handle


class Watcher:
    """A new version becomes `current` only after every cluster has loaded and answered."""

    def __init__(self, settings: Settings):
        self._location = settings.model
        self._backend = Backend(settings.backend, settings.n_workers, settings.device)
        self._stopped = threading.Event()
        self.current = self._load()
        threading.Thread(target=self._watch, daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _load(self) -> Version:
        def load(saved: SavedModel) -> Version:
            handle = read_handle(saved, self._backend)
            for model in handle.models.values():
                model.warm_up()
            return Version(saved.version.removeprefix("data-"), handle)

        return read_folder(self._location, load)

    def _watch(self) -> None:
        complaint = ""
        while not self._stopped.wait(POLL_SECONDS):
            try:
                if not open_folder(self._location).version.endswith(self.current.name):
                    self.current, complaint = self._load(), ""
            except Exception as error:  # whatever is wrong with the new one, the old one serves
                if str(error) != complaint:
                    log.warning("Still serving version %s: %s", self.current.name, error)
                complaint = str(error)
                time.sleep(RETRY_SECONDS)
