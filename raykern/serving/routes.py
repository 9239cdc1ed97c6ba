"""The HTTP routes of KServe's two protocols, over a `Service`. Docstrings go to /openapi.json."""

from collections.abc import Callable
from typing import Any

from fastapi.openapi.docs import get_swagger_ui_html
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from raykern import __version__
from raykern.files.json_value import Json
from raykern.serving import metadata, openapi, v1, v2
from raykern.serving.errors import RequestError
from raykern.serving.exchange import Reply
from raykern.serving.gate import Gate
from raykern.serving.service import Service
from raykern.serving.versions import Version


class Routes:
    def __init__(self, service: Service, key: bytes | None):
        self._service, self._gate = service, Gate(service.settings, key)
        self._name = service.settings.name

    def table(self) -> list[tuple[str, str, Callable]]:
        """The busiest first, since they are tried in order."""
        first, second = "/v1/models/{name}", "/v2/models/{name}"
        models = second, second + "/versions/{version}"
        return [
            ("POST", f"{first}:predict", self.predict),
            *(("POST", f"{model}/infer", self.infer) for model in models),
            ("POST", f"{first}:sample", self.sample),
            ("GET", "/", self.alive),
            ("GET", "/v1/models", self.models),
            ("GET", first, self.model),
            ("GET", "/v2", self.server),
            ("GET", "/v2/health/live", self.live),
            ("GET", "/v2/health/ready", self.ready),
            *(("GET", model, self.tensors) for model in models),
            *(("GET", f"{model}/ready", self.model_ready) for model in models),
        ]

    async def predict(self, request: Request) -> Response:
        """Answer `{"instances": [...]}` with `{"predictions": [...]}`, or Arrow with Arrow."""
        accept = request.headers.get("accept", "")
        arrow_in = "apache.arrow" in request.headers.get("content-type", "")
        arrow_out = "apache.arrow" in accept or (arrow_in and "json" not in accept)
        async with self._gate.body(request) as body:
            exchange = v1.Predict(body, request.query_params, arrow_in, arrow_out)
            version = self._version(request)
            return _response(await self._service.predict(version, exchange), version)

    async def infer(self, request: Request) -> Response:
        """Predict for one matrix, or for a tensor for each column."""
        length = request.headers.get(v2.JSON_LENGTH)
        async with self._gate.body(request) as body:
            version, exchange = self._version(request), v2.Infer(self._name, body, length)
            return _response(await self._service.predict(version, exchange), version)

    async def sample(self, request: Request) -> Response:
        """Answer `{"n": 10}` with `{"samples": [...]}`. A conditional sampler needs `given`."""
        async with self._gate.body(request) as body:
            version = self._version(request)
            return _response(await self._service.sample(version, body), version)

    async def alive(self, _: Request) -> Response:
        """Liveness. It needs no key."""
        return JSONResponse({"status": "alive"})

    async def live(self, _: Request) -> Response:
        """Liveness. It needs no key."""
        return JSONResponse({"live": True})

    async def ready(self, _: Request) -> Response:
        """Readiness, which fails once the server is told to stop. It needs no key."""
        return await self._readiness({})

    async def models(self, request: Request) -> Response:
        """The model's name."""
        self._gate.admit(request)
        return JSONResponse({"models": [self._name]})

    async def model(self, request: Request) -> Response:
        """Readiness, the version, the columns, an example row, and the last version refused."""
        self._gate.admit(request)
        schema = metadata.schema_of((version := self._version(request)).model)
        facts = {
            "name": self._name,
            "version": version.name,
            "estimator": version.model.inputs.owner,
            "columns": metadata.described_columns(schema),
            "example": metadata.example_row(schema),
            "last_refusal": self._service.versions.refusal,
        }
        return await self._readiness(facts)

    async def model_ready(self, request: Request) -> Response:
        """Readiness of the model, or of one version."""
        self._gate.admit(request)
        self._version(request)
        return await self._readiness({"name": self._name})

    async def server(self, request: Request) -> Response:
        """The server's name, version and extensions."""
        self._gate.admit(request)
        extensions = ["binary_tensor_data"]
        return JSONResponse({"name": "raykern", "version": __version__, "extensions": extensions})

    async def tensors(self, request: Request) -> Response:
        """The model's inputs and outputs."""
        self._gate.admit(request)
        version = self._version(request)
        facts = {"name": self._name, "versions": [version.name], "platform": "raykern"}
        inputs = metadata.input_tensors(version.model)
        outputs = metadata.output_tensors(version.model)
        return JSONResponse(facts | {"inputs": inputs, "outputs": outputs})

    async def openapi(self, request: Request) -> Response:
        operations = [(method, path, str(call.__doc__)) for method, path, call in self.table()]
        if not self._gate.knows(request):  # names and levels come from the training data
            return JSONResponse(openapi.document(operations, "", None))
        schema = metadata.schema_of(self._version(request).model)
        return JSONResponse(openapi.document(operations, self._name, schema))

    async def docs(self, _: Request) -> Response:
        return get_swagger_ui_html(openapi_url="openapi.json", title="raykern")

    def _version(self, request: Request) -> Version:
        version = self._service.versions.current
        if request.path_params.get("version") not in (None, version.name):
            raise RequestError(404, f"The version being served is {version.name!r}.")
        return version

    async def _readiness(self, facts: Json) -> Response:
        """A replica takes requests only once its model has loaded, so only a stop makes it fail."""
        if await self._service.journal.is_stopping():
            return JSONResponse(facts | {"ready": False, "error": "The server is stopping."}, 503)
        return JSONResponse(facts | {"ready": True})


def _response(reply: Reply, version: Version) -> Response:
    headers = reply.headers | {"X-Model-Version": version.name}
    return Response(reply.content, headers=headers, media_type=reply.media_type)


async def _refuse(_: Request, error: Any) -> Response:
    if isinstance(error, HTTPException):
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)
    message = str(error).encode(errors="replace").decode()  # JSON allows lone surrogates
    return JSONResponse({"error": message}, error.status, error.headers)


def http_app(service: Service, key: bytes | None) -> Starlette:
    routes = Routes(service, key)
    pages = [("GET", "/openapi.json", routes.openapi), ("GET", "/docs", routes.docs)]
    table = [Route(path, call, methods=[method]) for method, path, call in routes.table() + pages]
    handlers = {RequestError: _refuse, HTTPException: _refuse}
    return Starlette(routes=table, exception_handlers=handlers)
