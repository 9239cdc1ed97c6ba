"""General searches for your own functions. The names here are public; the modules are not."""

from raykern.search.descent import line_descent
from raykern.search.greedy import greedy_search
from raykern.search.swaps import swap_descent

__all__ = ["greedy_search", "line_descent", "swap_descent"]
