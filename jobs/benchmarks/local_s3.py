"""An S3 server on this machine."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from raykern.files import paths

SLOW_DOWN = b"<Error><Code>SlowDown</Code><Message>Too many requests.</Message></Error>"


@contextmanager
def local_s3(refuses: Callable[[str, str], object]) -> Iterator[Callable[[str], str]]:
    """The URI of a path in its bucket. `refuses` sees each request's method and path first."""
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    store = DomainDispatcherApplication(create_backend_app)

    def application(request: dict, respond: Any) -> Any:
        if not refuses(request["REQUEST_METHOD"], request["PATH_INFO"]):
            return store(request, respond)
        respond("503 Slow Down", [("Content-Type", "application/xml")])
        return [SLOW_DOWN]

    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    options = f"region=us-east-1&scheme=http&endpoint_override=127.0.0.1:{server.port}"
    system = paths.resolve(f"s3://a:b@bucket?{options}&allow_bucket_creation=true")[0]
    system.create_dir("bucket")
    system.delete_dir_contents("bucket")  # moto keeps its objects from one server to the next
    try:
        yield lambda path: f"s3://a:b@bucket/{path}?{options}"
    finally:
        server.shutdown()
        server.server_close()
