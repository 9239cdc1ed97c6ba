"""A worker's clusters. Those that a file holds too stay in memory only under a budget."""

from collections.abc import Callable

from raykern.multiscale.local import HeldCluster, LocalModel, LocalSettings
from raykern.multiscale.model import Part, is_stored, updated
from raykern.parallel.placement import NotHeldError
from raykern.store.arrays import DamagedModelError

Name = tuple[str, int]  # a model's key, and the cluster's number


class ClusterCache:
    """The first clusters that fit are kept. A large query scans them all in turn, so to evict one
    for another would only make it read both."""

    def __init__(self, budget: int, opened: Callable[[Part, LocalSettings], HeldCluster]):
        self._budget, self._opened, self.nbytes = budget, opened, 0
        self._kept: dict[Name, tuple[HeldCluster, int]] = {}
        self._in_files: dict[Name, tuple[Part, LocalSettings]] = {}  # whether kept or not
        self._latest: dict[Name, HeldCluster] = {}  # of those without room, the one in use

    def names(self) -> set[Name]:
        return {*self._kept, *self._in_files}

    def put(self, name: Name, held: HeldCluster, part: Part) -> None:
        self.forget(name)
        if size := held.nbytes if is_stored(part) else 0:
            self._in_files[name] = part, held.settings
        if size and self.nbytes + size > self._budget:
            self._latest = {name: held}
        else:
            self._kept[name] = held, size
            self.nbytes += size

    def put_updated(
        self, name: Name, new_name: Name, held: HeldCluster, solution: LocalModel
    ) -> None:
        """`solution` is the held model with only the points that it gained."""
        old = self._in_files.get(name)
        self.put(new_name, held, held.model if old is None else updated(old[0], solution))

    def share(self, name: Name, new_name: Name) -> None:
        """Hold a cluster under a second name, without reading it. That name takes its room."""
        if (source := self._in_files.get(name)) is None:
            return self.put(new_name, self[name], self[name].model)
        self.forget(new_name)
        self._in_files[new_name] = source
        if name in self._kept:
            self._kept[new_name] = self._kept.pop(name)

    def __getitem__(self, name: Name) -> HeldCluster:
        if name in self._kept:
            return self._kept[name][0]
        if name in self._latest:
            return self._latest[name]
        try:
            held = self._opened(*(source := self._in_files[name]))
        except (KeyError, DamagedModelError):  # a save may have moved it; the owner knows where
            raise NotHeldError(f"This worker does not hold cluster {name[1]}.") from None
        self.put(name, held, source[0])
        return held

    def forget(self, name: Name) -> None:
        self.nbytes -= self._kept.pop(name, (None, 0))[1]
        self._in_files.pop(name, None)
        self._latest.pop(name, None)
