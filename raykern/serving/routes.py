"""KServe's V1 protocol over a `Service`."""

import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from raykern import __version__
from raykern.serving import arrow_body, json_body
from raykern.serving.errors import RequestError
from raykern.serving.service import OUTPUTS, Service
from raykern.serving.settings import digest


def _documented(required: str, properties: dict[str, Any], *binary: str) -> dict[str, Any]:
    """Bodies are read by hand, under the limits, so their schema is given here."""
    schema = {"type": "object", "required": [required], "properties": properties}
    content = {"application/json": {"schema": schema}}
    content |= {kind: {"schema": {"type": "string", "format": "binary"}} for kind in binary}
    return {"requestBody": {"required": True, "content": content}}


_ROW = {"oneOf": [{"type": "array", "items": {}}, {"type": "object"}]}
_PREDICT = _documented(
    "instances",
    {"instances": {"type": "array", "items": _ROW}}
    | {name: {"type": "boolean", "default": False} for name in OUTPUTS},
    arrow_body.MEDIA_TYPE,
)
_SAMPLE = _documented(
    "n", {"n": {"type": "integer"}, "given": {}, "random_state": {"type": "integer"}}
)


class _Gate:
    """What every request passes: the key, the model's name, the queue and the body's size."""

    def __init__(self, service: Service, key: bytes | None):
        self._settings, self._key, self._open = service.settings, key, 0

    def admit(self, request: Request, name: str | None = None) -> None:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        known = self._key is None or hmac.compare_digest(digest(token.strip()), self._key)
        if not known or (self._key is not None and scheme.lower() != "bearer"):
            raise RequestError(401, "Send the server's key as `Authorization: Bearer KEY`.")
        if name not in (None, self._settings.name):
            raise RequestError(404, f"This server's model is named {self._settings.name!r}.")

    @asynccontextmanager
    async def body(self, request: Request, name: str, is_json: bool) -> AsyncIterator[bytes]:
        self.admit(request, name)
        if self._open >= self._settings.max_queue:
            raise RequestError(429, "The queue is full. Try again.")
        self._open += 1
        try:
            declared = request.headers.get("content-length", "")
            self._require_small(int(declared) if declared.isdecimal() else 0)
            chunks, size = [], 0
            async for chunk in request.stream():
                self._require_small(size := size + len(chunk))
                if is_json:
                    json_body.require_shallow(chunk)
                chunks.append(chunk)
            yield b"".join(chunks)
        except ClientDisconnect:
            raise RequestError(400, "The body was cut short.") from None
        finally:
            self._open -= 1

    def _require_small(self, size: int) -> None:
        if size > self._settings.max_body_mb << 20:
            raise RequestError(
                413, f"The body is over the limit of {self._settings.max_body_mb} MB."
            )


def http_app(service: Service, key: bytes | None) -> FastAPI:
    app, gate = FastAPI(title="raykern", version=__version__, redoc_url=None), _Gate(service, key)

    @app.exception_handler(RequestError)
    async def refuse(_: Request, error: RequestError) -> Response:
        message = str(error).encode(errors="replace").decode()  # JSON allows lone surrogates
        return JSONResponse({"error": message}, error.status, error.headers)

    @app.exception_handler(HTTPException)
    async def no_route(_: Request, error: HTTPException) -> Response:
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)

    @app.post("/v1/models/{name}:predict", openapi_extra=_PREDICT)
    async def predict(name: str, request: Request) -> Response:
        """Answer `{"instances": [...]}` with `{"predictions": [...]}`, or Arrow with Arrow."""
        accept = request.headers.get("accept", "")
        arrow_in = "apache.arrow" in request.headers.get("content-type", "")
        arrow_out = "apache.arrow" in accept or (arrow_in and "json" not in accept)
        async with gate.body(request, name, not arrow_in) as body:
            content, version = await service.predict(
                body, arrow_in, arrow_out, request.query_params
            )
        kind = arrow_body.MEDIA_TYPE if arrow_out else "application/json"
        return Response(content, headers={"X-Model-Version": version.name}, media_type=kind)

    @app.post("/v1/models/{name}:sample", openapi_extra=_SAMPLE)
    async def sample(name: str, request: Request) -> Response:
        """Answer `{"n": 10}` with `{"samples": [...]}`. A conditional sampler needs `given`."""
        async with gate.body(request, name, True) as body:
            content, version = await service.sample(body)
        return Response(
            content, headers={"X-Model-Version": version.name}, media_type="application/json"
        )

    @app.get("/v1/models")
    async def models(request: Request) -> dict[str, list[str]]:
        gate.admit(request)
        return {"models": [service.settings.name]}

    @app.get("/v1/models/{name}")
    async def ready(name: str, request: Request) -> dict[str, Any]:
        """A replica takes requests only once its model has loaded."""
        gate.admit(request, name)
        return {"name": name, "ready": True, "version": service.versions.current.name}

    return app
