"""Five standard test functions of computer experiments."""

from collections.abc import Callable

import numpy as np

_HARTMANN_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTERS = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def branin(X: np.ndarray) -> np.ndarray:
    a, b = X.T
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def hartmann(X: np.ndarray) -> np.ndarray:
    distances = (_HARTMANN_WIDTHS * (X[:, None] - _HARTMANN_CENTERS) ** 2).sum(axis=2)
    return -np.exp(-distances) @ [1, 1.2, 3, 3.2]


def borehole(X: np.ndarray) -> np.ndarray:
    """The flow of water between two aquifers."""
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = X.T
    spread = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (spread * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (spread * resistance)


def wing_weight(X: np.ndarray) -> np.ndarray:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = X.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    duty = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * duty + area * paint


def otl_circuit(X: np.ndarray) -> np.ndarray:
    """The midpoint voltage of a push-pull amplifier."""
    base_1, base_2, feedback, collector_1, collector_2, gain = X.T
    bias, load = 12 * base_2 / (base_1 + base_2), gain * (collector_2 + 9)
    total = (bias + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / collector_1
    return total / (load + feedback)


# Each with the least and the greatest value of each input.
SIMULATORS: dict[str, tuple[Callable, list[float], list[float]]] = {
    "branin": (branin, [-5, 0], [10, 15]),
    "hartmann": (hartmann, [0] * 6, [1] * 6),
    "borehole": (
        borehole,
        [0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855],
        [0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045],
    ),
    "wing": (
        wing_weight,
        [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
        [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
    ),
    "otl": (otl_circuit, [50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]),
}
