"""Random Fourier features of the built-in kernels: k(x, y) ≈ Σ weight cos(frequency · (x − y)).

What dense data leave open of a function lies far out in the spectrum's tail, which a plain sample
would miss. So half of the frequencies are spread evenly over the logarithm of the tail's mass, and
each is weighted by the mass that it stands for.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, chdtri

from raykern.kernels.base import Combined, Kernel
from raykern.kernels.stationary import Matern, Stationary

FREQUENCIES = 2048  # for each term of a sum; they give a posterior variance to a few percent


class Spectrum(NamedTuple):
    frequencies: np.ndarray  # (f, d)
    weights: np.ndarray  # (f,)


def has_spectrum(kernel: Kernel) -> bool:
    return all(isinstance(term, Stationary) and term.is_built_in for term in kernel.terms())


def draw_spectrum(kernel: Kernel, d: int, least: float, rng: np.random.Generator) -> Spectrum:
    """In d columns, down to a tail of the mass `least`."""
    return Spectrum(*map(np.concatenate, zip(*_summands(kernel, d, least, rng))))


def _summands(kernel: Any, d: int, least: float, rng: np.random.Generator) -> list[Spectrum]:
    if not isinstance(kernel, Combined):
        return [_of_term(kernel, d, least, rng)]
    right = _summands(kernel.right, d, least, rng)
    if not isinstance(kernel.left, Kernel):
        return [Spectrum(term.frequencies, kernel.left * term.weights) for term in right]
    left = _summands(kernel.left, d, least, rng)
    if kernel.operation == "sum":
        return left + right
    return [_times(a, b) for a in left for b in right]


def _times(a: Spectrum, b: Spectrum) -> Spectrum:
    """A product's frequencies are sums of its factors', which come in random order."""
    weights = a.weights * b.weights
    weights *= a.weights.sum() * b.weights.sum() / weights.sum()
    return Spectrum(a.frequencies + b.frequencies, weights)


def _of_term(kernel: Stationary, d: int, least: float, rng: np.random.Generator) -> Spectrum:
    half = FREQUENCIES // 2
    edges = np.sort(np.append(np.linspace(0, 1, half + 1), np.geomspace(least, 1, half + 1)[:-1]))
    order = rng.permutation(FREQUENCIES)
    weights = np.diff(edges)[order]
    tails = edges[1:][order] - weights * rng.random(FREQUENCIES)
    if kernel.is_manhattan:
        frequencies = _cauchy_coordinates(tails, d, rng)
    else:
        directions = rng.standard_normal((FREQUENCIES, d))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        frequencies = directions * _radii(kernel, tails, d)[:, None]
    return Spectrum(frequencies / kernel.column_lengths(d), weights)


def _radii(kernel: Stationary, tails: np.ndarray, d: int) -> np.ndarray:
    """Beyond which these masses lie. The spectrum is normal, or Student's t for a Matérn kernel."""
    if not isinstance(kernel, Matern):
        return np.sqrt(chdtri(d, tails))
    return np.sqrt(2 * kernel.nu * (1 / betaincinv(kernel.nu, d / 2, tails) - 1))


def _cauchy_coordinates(tails: np.ndarray, d: int, rng: np.random.Generator) -> np.ndarray:
    """The L1 kernel's are independent. `tails` place each frequency's largest."""
    with np.errstate(divide="ignore"):
        of_largest = -np.expm1(np.log1p(-tails) / d)[:, None]
    masses = of_largest + (1 - of_largest) * rng.random((len(tails), d))
    masses[np.arange(len(tails)), rng.integers(d, size=len(tails))] = of_largest[:, 0]
    return rng.choice([-1.0, 1.0], masses.shape) / np.tan(np.pi / 2 * masses)
