"""What a server was asked to do, checked before anything starts."""

import hashlib
import ipaddress
import os
import re
from dataclasses import dataclass, fields
from typing import Any

from raykern.columns.checks import require_option
from raykern.files import paths
from raykern.parallel.backend import Backend
from raykern.store.folder import verified


@dataclass(frozen=True)
class Settings:
    model: str
    name: str
    backend: str = "ray"
    n_workers: int | None = None
    device: str = "cpu"
    no_auth: bool = False
    min_replicas: int = 1
    max_replicas: int = 4
    max_rows: int = 10_000
    max_body_mb: int = 32
    max_queue: int = 256

    @staticmethod
    def checked(arguments: dict[str, Any]) -> "Settings":
        """Numbers and flags may be text, as `serve run` passes them."""
        kinds = {field.name: str(field.type) for field in fields(Settings)}
        if unknown := arguments.keys() - kinds.keys():
            raise ValueError(f"Unknown argument {unknown.pop()!r}. There are: {', '.join(kinds)}.")
        if not arguments.get("model"):
            raise ValueError("The argument `model` must name a saved model's folder or URI.")
        given = {key: value for key, value in arguments.items() if value is not None}
        for key in given.keys() & {key for key, kind in kinds.items() if "int" in kind}:
            given[key] = int(given[key]) if str(given[key]).isdecimal() else given[key]
            require_option(key, given[key], count_from=1)
        given["no_auth"] = str(given.get("no_auth")).lower() == "true"
        given["model"] = paths.absolute(given["model"])
        folder = paths.resolve(given["model"])[1].rstrip("/").rpartition("/")[2]
        given["name"] = str(given.get("name", folder))
        given.setdefault("max_replicas", max(Settings.max_replicas, given.get("min_replicas", 1)))
        settings = Settings(**given)
        if not re.fullmatch(r"\w[\w.-]*", settings.name):
            raise ValueError(
                f"The name {settings.name!r} cannot go in a URL. Give a name of letters, digits, "
                "dots, dashes and underscores."
            )
        require_option("backend", settings.backend, ["ray", "local"])
        require_option("max_replicas", settings.max_replicas, count_from=settings.min_replicas)
        Backend(settings.backend, settings.n_workers, settings.device)
        verified(settings.model)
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
