"""Transition matrices, on the Bachelier problem."""

from collections.abc import Iterator

import numpy as np
import ot
from scipy.stats import norm

import raykern
from jobs.benchmarks.harness import Row, Settings, timed

VOLATILITY = 0.2
TARGETS = {
    "martingale": ("≤ 0.001", "≤ 0.005", "≤ 0.05"),
    "pi": ("the authors have 0.021", "0.032", "0.058"),
    "nadaraya_watson": ("the authors have 0.065", "0.113", "0.144"),
}


def basket(n: int, d: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    """Assets at times 1 and 2, a call's payoff at 2, and its exact price at 1. The strike is 0."""
    rng = np.random.default_rng(seed)
    weights, mixing = rng.uniform(1, 10, d), rng.uniform(-1, 1, (2 * d, d))
    weights /= weights.sum()
    mixing *= rng.uniform(5, 50, d) / np.linalg.norm(mixing, axis=0)
    mixing *= VOLATILITY / np.linalg.norm(mixing @ weights)
    steps = rng.standard_normal((2, n, 2 * d)) @ mixing
    X, Y = np.cumsum(steps - steps.mean(axis=1, keepdims=True), axis=0)
    moneyness = X @ weights / VOLATILITY
    price = VOLATILITY * (norm.pdf(moneyness) + moneyness * norm.cdf(moneyness))
    return X, Y, np.maximum(Y @ weights, 0), price


def score(a: np.ndarray, b: np.ndarray) -> float:
    return float(((a - b) ** 2).sum() / 2 / (a @ a + b @ b))


def run(settings: Settings) -> Iterator[Row]:
    for position, d in enumerate((2, 10, 100)):
        X, Y, payoff, price = basket(settings.size(4096, 150), d)
        ones = np.ones(len(X))
        for method, targets in TARGETS.items():
            P, seconds = timed(raykern.transition_matrix, X, Y, method)
            sums = max(np.abs(P @ ones - 1).max(), np.abs(P.T @ ones - 1).max())
            measured = f"{score(P @ payoff, price):.2g} in {seconds:.1f} s; sums within {sums:.0e}"
            yield f"D = {d}, `{method}`", measured, targets[position]
        cost = ot.dist(X, Y)
        plans = (
            ot.sinkhorn([], [], cost, share * cost.mean(), stopThr=1e-6)
            for share in (0.03, 0.1, 0.3)
        )
        best = min(score(len(X) * plan @ payoff, price) for plan in plans)
        yield f"D = {d}, POT's entropic transport, the best of three strengths", f"{best:.2g}", ""
