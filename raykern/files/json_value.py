"""The type of what is saved or served as JSON."""

from typing import Any

Json = dict[str, Any]
