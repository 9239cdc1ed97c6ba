"""General searches for your own functions. The names here are public; the modules are not."""

from raykern.search.swaps import swap_descent

__all__ = ["swap_descent"]
