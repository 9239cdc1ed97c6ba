"""Transition matrices, on the Bachelier problem."""

from collections.abc import Iterator

import numpy as np
import ot
from scipy.stats import norm

import raykern
from jobs.benchmarks.harness import Heading, Row, Settings, timed

VOLATILITY = 0.2
AUTHORS = {"pi": (0.021, 0.032, 0.058), "nadaraya_watson": (0.065, 0.113, 0.144)}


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
    baskets = [basket(settings.size(4096, 150), d) for d in (2, 10, 100)]
    yield Heading("method", "D = 2", "D = 10", "D = 100")
    for method in "martingale", *AUTHORS:
        yield f"`{method}`", *(_ours(method, *own) for own in baskets)
        if method in AUTHORS:
            yield "the same, by the paper's authors", *map(str, AUTHORS[method])
    yield "POT's Sinkhorn, the best of three strengths", *(_sinkhorn(*own) for own in baskets)
    yield Heading("`regression`", "score", "the fit and the first payoff", "a second payoff")
    for d in 2, 10:
        for n in (25_000, 100_000, 400_000)[: settings.size(3, 1)]:
            yield _regression(*basket(settings.size(n, 150), d))


def _regression(X: np.ndarray, Y: np.ndarray, payoff: np.ndarray, price: np.ndarray) -> Row:
    P, fitting = timed(raykern.transition_matrix, X, Y, "regression")
    prices, first = timed(P.matvec, payoff)
    times = f"{fitting + first:.1f} s", f"{timed(P.matvec, payoff**2)[1]:.2f} s"
    return f"{len(X):,} paths, D = {X.shape[1]}", f"{score(prices, price):.2g}", *times


def _ours(method: str, X: np.ndarray, Y: np.ndarray, payoff: np.ndarray, price: np.ndarray) -> str:
    P, seconds = timed(raykern.transition_matrix, X, Y, method)
    ones = np.ones(len(X))
    assert np.allclose([P @ ones, P.T @ ones], 1, atol=1e-5), "the sums are wrong"
    return f"{score(P @ payoff, price):.2g} in {seconds:.1f} s"


def _sinkhorn(X: np.ndarray, Y: np.ndarray, payoff: np.ndarray, price: np.ndarray) -> str:
    def error(share: float) -> float:
        cost = ot.dist(X, Y)
        return score(
            len(X) * ot.sinkhorn([], [], cost, share * cost.mean(), stopThr=1e-6) @ payoff, price
        )

    best, seconds = min(timed(error, share) for share in (0.03, 0.1, 0.3))
    return f"{best:.2g} in {seconds:.1f} s"
