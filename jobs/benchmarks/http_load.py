"""Clients that keep a server busy, and the empty deployment that it is compared with."""

import asyncio
import time
from typing import Any, NamedTuple

import aiohttp

JSON = {"Content-Type": "application/json"}


class Reply(NamedTuple):
    turn: int  # which of the bodies was sent
    status: int  # 0 if the connection broke
    content: bytes
    version: str
    seconds: float


def load(
    url: str, bodies: list[bytes], clients: int, seconds: float, headers: dict[str, str] = JSON
) -> list[Reply]:
    """Each client sends the bodies in turn until the time is up, and always sends one."""

    async def client(session: aiohttp.ClientSession, turn: int, end: float) -> None:
        while True:
            start, turn = time.perf_counter(), (turn + 1) % len(bodies)
            try:
                async with session.post(url, data=bodies[turn], headers=headers) as r:
                    found = r.status, await r.read(), r.headers.get("X-Model-Version", "")
            except aiohttp.ClientError:
                found = 0, b"", ""
            replies.append(Reply(turn, *found, time.perf_counter() - start))
            if time.perf_counter() >= end:
                return

    async def all_clients() -> None:
        end = time.perf_counter() + seconds
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(60)) as session:
            await asyncio.gather(*(client(session, 7 * i, end) for i in range(clients)))

    replies: list[Reply] = []
    asyncio.run(all_clients())
    return replies


def empty_deployment(url: str) -> str:
    """Its URL, in the Serve at `url`. It reads the body and answers with nothing."""
    from ray import serve

    @serve.deployment(
        ray_actor_options={"num_cpus": 0},
        max_ongoing_requests=512,
        logging_config={"enable_access_log": False},
    )
    async def empty(request: Any) -> dict:
        await request.body()
        return {}

    serve.run(empty.bind(), name="empty", route_prefix="/empty")
    return f"{url.partition('/v1')[0]}/empty"
