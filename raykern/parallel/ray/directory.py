"""Workers by name, for a process that did not start them."""

import time
from contextlib import suppress

import ray
from ray.actor import ActorHandle

from raykern.parallel.ray.group import NAMESPACE, PLACE_SECONDS


class Directory:
    """A worker may come late, or move to another node under the same name."""

    def __init__(self, known: dict[str, ActorHandle]):
        self.known = known
        self._listed: set[str] = set()
        self._listed_at = 0.0

    def find(self, name: str) -> ActorHandle | None:
        if (actor := self.known.get(name)) is None:
            with suppress(ValueError):
                actor = self.known[name] = ray.get_actor(name, NAMESPACE)
        return actor

    def may_have(self, name: str) -> bool:
        """One request answers for all the names, of which hundreds may be waiting for a node."""
        if name not in self.known and time.monotonic() - self._listed_at > PLACE_SECONDS:
            self._listed = {entry["name"] for entry in ray.util.list_named_actors(True)}
            self._listed_at = time.monotonic()
        return name in self.known or name in self._listed

    def doubt(self, name: str) -> None:
        self.known.pop(name, None)
