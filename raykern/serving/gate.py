"""What a request passes: the key, the model's name, the queue, and the body's size and time."""

import asyncio
import hmac
import zlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.requests import ClientDisconnect, Request

from raykern.serving.errors import RequestError
from raykern.serving.settings import Settings, digest


class Gate:
    def __init__(self, settings: Settings, key: bytes | None):
        self._settings, self._key, self._open = settings, key, 0

    def knows(self, request: Request) -> bool:
        if self._key is None:
            return True
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        return hmac.compare_digest(digest(token.strip()), self._key) and scheme.lower() == "bearer"

    def admit(self, request: Request) -> None:
        if not self.knows(request):
            raise RequestError(401, "Send the server's key as `Authorization: Bearer KEY`.")
        if request.path_params.get("name") not in (None, self._settings.name):
            raise RequestError(404, f"This server's model is named {self._settings.name!r}.")

    @asynccontextmanager
    async def body(self, request: Request) -> AsyncIterator[bytes]:
        """The request counts as open until the block ends."""
        self.admit(request)
        if self._open >= self._settings.max_queue:
            raise RequestError(429, "The queue is full. Try again.")
        self._open += 1
        try:
            yield await self._received(request)
        finally:
            self._open -= 1

    async def _received(self, request: Request) -> bytes:
        """The time limit is on the whole body, or a trickle could keep its place in the queue."""
        declared = request.headers.get("content-length", "")
        seconds = self._settings.max_body_seconds
        self._require_small(int(declared) if declared.isdecimal() else 0)
        is_packed = request.headers.get("content-encoding", "").lower() in ("gzip", "deflate")
        chunks, size = [], 0
        try:
            async with asyncio.timeout(seconds):
                async for chunk in self._unpacked(request) if is_packed else request.stream():
                    self._require_small(size := size + len(chunk))
                    chunks.append(chunk)
        except TimeoutError:
            message = f"The body did not arrive within the limit of {seconds} s."
            raise RequestError(408, message) from None
        except ClientDisconnect:
            raise RequestError(400, "The body was cut short.") from None
        return b"".join(chunks)

    async def _unpacked(self, request: Request) -> AsyncIterator[bytes]:
        """A megabyte at a time, so that the limit stops a small body that holds a huge one."""
        stream, size = zlib.decompressobj(32 + zlib.MAX_WBITS), 0  # with either header
        async for chunk in request.stream():
            self._require_small(size := size + len(chunk))
            try:
                while part := stream.decompress(chunk, 1 << 20):
                    yield part
                    chunk = stream.unconsumed_tail
            except zlib.error:
                raise RequestError(400, "The body is not in its Content-Encoding.") from None

    def _require_small(self, size: int) -> None:
        if size > (most := self._settings.max_body_mb) << 20:
            raise RequestError(413, f"The body is over the limit of {most} MB.")
