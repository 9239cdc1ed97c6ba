"""What a server tells its operator: in Ray's logs, and on the console of `raykern serve`."""

import asyncio
import logging
from contextlib import suppress

import ray
from ray.actor import ActorHandle

from raykern.parallel.ray.group import NAMESPACE, ONE_THREAD
from raykern.parallel.ray.private import ON_THE_HEAD

MOST_UNREAD = 100
log = logging.getLogger("ray.serve")


@ray.remote(num_cpus=0)
class Console:
    """The command's own actor, which replicas and the keeper find by name. It ends with that."""

    def __init__(self) -> None:
        self._lines, self._last = asyncio.Queue[str](MOST_UNREAD), ""
        self._is_stopping = False

    async def say(self, line: str) -> None:
        if line != self._last and not self._lines.full():  # each replica may have the same news
            self._lines.put_nowait(line)
        self._last = line

    async def next_line(self) -> str:
        return await self._lines.get()

    async def stop(self) -> None:
        self._is_stopping = True

    async def is_stopping(self) -> bool:
        return self._is_stopping


def open_console(app_name: str) -> ActorHandle:
    return Console.options(  # type: ignore[attr-defined]
        name=f"raykern-console-{app_name}",
        namespace=NAMESPACE,
        resources=ON_THE_HEAD,
        runtime_env={"env_vars": ONE_THREAD},
    ).remote()


class Journal:
    """A server that was deployed from a config has no console."""

    def __init__(self, app_name: str):
        self._console = None
        with suppress(ValueError):
            self._console = ray.get_actor(f"raykern-console-{app_name}", NAMESPACE)

    def say(self, line: str, level: int = logging.INFO, error: BaseException | None = None) -> None:
        log.log(level, line, exc_info=error)
        if self._console is not None:
            self._console.say.remote(line)

    async def is_stopping(self) -> bool:
        with suppress(ray.exceptions.RayError):
            return self._console is not None and await self._console.is_stopping.remote()
        return False
