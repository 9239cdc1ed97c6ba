"""Pairs of clouds for the transport benchmarks."""

import numpy as np


def true_map(X: np.ndarray) -> np.ndarray:
    return X * (X**2).sum(axis=1, keepdims=True)


def cubes(n: int, d: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The paper's set-up: a uniform cube, and the image x |x|² of an independent one."""
    X, U = np.random.default_rng(seed).uniform(-1, 1, (2, n, d))
    return X, true_map(U)


def mixtures(n: int, d: int = 5, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Two unrelated mixtures of six Gaussians with uneven weights."""
    rng = np.random.default_rng(seed)

    def draw() -> np.ndarray:
        means = 4 * rng.standard_normal((6, d))
        return means[rng.choice(6, n, p=rng.dirichlet(np.full(6, 3)))] + rng.standard_normal((n, d))

    return draw(), draw()
