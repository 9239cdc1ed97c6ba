"""What a server was asked to do, checked before anything starts."""

import hashlib
import ipaddress
import os
import re
from typing import Literal

from pydantic import BaseModel, InstanceOf, PositiveInt, ValidationError

from raykern.columns.checks import require_option
from raykern.files import paths
from raykern.files.json_value import Json
from raykern.parallel.backend import Backend
from raykern.store.folder import read_folder, verified


class Settings(BaseModel, frozen=True, coerce_numbers_to_str=True):
    model: InstanceOf[str]  # which, unlike a plain str, keeps a URI's secret
    name: str
    backend: Literal["ray", "local"] = "ray"
    n_workers: PositiveInt | None = None
    device: str = "cpu"
    no_auth: bool = False
    min_replicas: PositiveInt = 1
    max_replicas: PositiveInt = 4
    max_rows: PositiveInt = 10_000
    max_body_mb: PositiveInt = 32
    max_body_seconds: PositiveInt = 30
    max_queue: PositiveInt = 256

    @staticmethod
    def checked(arguments: Json) -> "Settings":
        """Numbers and flags may be text, as `serve run` passes them."""
        if unknown := arguments.keys() - (known := Settings.model_fields.keys()):
            raise ValueError(f"Unknown argument {unknown.pop()!r}. There are: {', '.join(known)}.")
        if not arguments.get("model"):
            raise ValueError("The argument `model` must name a saved model's folder or URI.")
        given = {key: value for key, value in arguments.items() if value is not None}
        given["model"] = paths.absolute(given["model"])
        given.setdefault("name", paths.resolve(given["model"])[1].rstrip("/").rpartition("/")[2])
        try:
            settings = Settings(**given)
        except ValidationError as errors:
            error = errors.errors()[0]
            message = f"{error['loc'][0]}: {error['msg']}; got {error['input']!r}."
            raise ValueError(message) from None
        if "max_replicas" not in given and settings.min_replicas > settings.max_replicas:
            settings = settings.model_copy(update={"max_replicas": settings.min_replicas})
        if not re.fullmatch(r"\w[\w.-]*", settings.name):
            raise ValueError(
                f"The name {settings.name!r} cannot go in a URL. Give a name of letters, digits, "
                "dots, dashes and underscores."
            )
        require_option("max_replicas", settings.max_replicas, count_from=settings.min_replicas)
        Backend(settings.backend, settings.n_workers, settings.device)
        read_folder(settings.model, verified).require_kernel(is_given=False)
        return settings


def digest(key: str) -> bytes:
    return hashlib.sha256(key.encode(errors="replace")).digest()


def key_digest() -> bytes | None:
    """Of RAYKERN_API_KEY. Only this reaches Serve, which shows a deployment's arguments."""
    key = os.environ.get("RAYKERN_API_KEY", "").strip()
    return digest(key) if key else None


def require_protection(host: str | None, key: bytes | None, no_auth: bool) -> None:
    try:
        private = host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        private = False
    if not (private or key or no_auth):
        raise ValueError(
            f"On {host or 'every address'}, other machines could use the model. Set "
            "RAYKERN_API_KEY, or say that this is intended with --no-auth (no_auth in a config)."
        )
