"""`random_state`, as every estimator and function takes it."""

from numbers import Integral
from typing import Any

import numpy as np


def draw_seed(random_state: Any) -> int:
    """One seed for a whole fit. None draws from the system, not from NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    raise ValueError(
        "random_state must be None, a whole number of at least 0, or a NumPy generator; "
        f"got {random_state!r}."
    )
