"""Which source of raykern this process runs, since two checkouts may bear one version number."""

import hashlib
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]


@cache
def source_digest() -> str:
    """It depends neither on where the package lies nor on how its lines end."""
    files = sorted(PACKAGE.rglob("*.py"), key=Path.as_posix)
    digest = hashlib.sha256("".join(file.read_text("utf-8") for file in files).encode())
    return digest.hexdigest()[:16]
