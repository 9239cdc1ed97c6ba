"""A worker's clusters. Those that a file holds too stay in memory only under a budget."""

from collections.abc import Callable, Iterator

from raykern.multiscale.local import HeldCluster
from raykern.parallel.placement import NotHeldError
from raykern.store.arrays import DamagedModelError

Name = tuple[str, int]  # a model's key, and the cluster's number
Reopen = Callable[[], HeldCluster]


class ClusterCache:
    """The first clusters that fit are kept. A large query scans them all in turn, so to evict one
    for another would only make it read both."""

    def __init__(self, budget: int):
        self._budget, self.nbytes = budget, 0
        self._kept: dict[Name, tuple[HeldCluster, int, Reopen | None]] = {}
        self._in_files: dict[Name, Reopen] = {}
        self._latest: tuple[Name, HeldCluster] | None = None  # of those, the one in use

    def __iter__(self) -> Iterator[Name]:
        return iter([*self._kept, *self._in_files])

    def __len__(self) -> int:
        return len(self._kept) + len(self._in_files)

    def put(self, name: Name, held: HeldCluster, reopen: Reopen | None = None) -> None:
        self.forget(name)
        size = 0 if reopen is None else held.nbytes
        if reopen is not None and self.nbytes + size > self._budget:
            self._in_files[name], self._latest = reopen, (name, held)
        else:
            self._kept[name] = held, size, reopen
            self.nbytes += size

    def share(self, name: Name, new_name: Name) -> None:
        """Hold a cluster under a second name, without reading it. That name takes its room."""
        if name in self._in_files:
            self.forget(new_name)
            self._in_files[new_name] = self._in_files[name]
            return
        held, reopen = self[name], self._kept[name][2]
        if reopen is not None:
            self.forget(name)
            self._in_files[name] = reopen
        self.put(new_name, held, reopen)

    def __getitem__(self, name: Name) -> HeldCluster:
        if name in self._kept:
            return self._kept[name][0]
        if self._latest is not None and self._latest[0] == name:
            return self._latest[1]
        try:
            reopen = self._in_files[name]
            held = reopen()
        except (KeyError, DamagedModelError):  # a save may have moved it; the owner knows where
            raise NotHeldError(f"This worker does not hold cluster {name[1]}.") from None
        self.put(name, held, reopen)
        return held

    def forget(self, name: Name) -> None:
        self.nbytes -= self._kept.pop(name, (None, 0))[1]
        self._in_files.pop(name, None)
        if self._latest is not None and self._latest[0] == name:
            self._latest = None
