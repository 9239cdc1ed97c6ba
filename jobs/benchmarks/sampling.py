"""Samplers."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import ks_2samp
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.neighbors import KernelDensity

import raykern
from jobs.benchmarks.clouds import mixtures
from jobs.benchmarks.harness import Row, Settings, peak_memory, timed
from jobs.benchmarks.real_tables import diamonds, whole_table
from raykern.cli.quality import nearer_share
from raykern.kernels import Gaussian


def run(settings: Settings) -> Iterator[Row]:
    X, log_price = diamonds()
    gems = X.select_dtypes("number").assign(price=np.exp(log_price)).drop_duplicates().to_numpy()
    n = settings.size(4000, 200)
    yield _against_kde("a 2-D mixture", mixtures(5 * n, 2)[0], n)
    yield _against_kde("diamonds' 7 numeric columns", gems, n)
    yield _conditional(n)
    yield _returns()
    Y = mixtures(settings.size(200_000, 300), 10)[0]
    with raykern.Sampler(backend="ray", random_state=0) as sampler, peak_memory() as peak:
        seconds = timed(sampler.fit, Y)[1]
    yield (
        f"`Sampler` on {len(Y):,} × 10 rows, on Ray",
        f"{seconds:.0f} s with Ray's start, {peak.total:.1f} GB",
    )


def _against_kde(name: str, data: np.ndarray, n: int) -> Row:
    """Three random splits, each with n rows to fit, n drawn and 3 n held out."""
    data, kernel, found = (
        (data - data.mean(axis=0)) / data.std(axis=0),
        Gaussian(np.sqrt(data.shape[1]) / 2),
        [],
    )
    for seed in range(3):
        train, held_out = np.split(np.random.default_rng(seed).permutation(data)[: 4 * n], [n])
        split = ShuffleSplit(1, test_size=0.2, random_state=0)
        kde = GridSearchCV(
            KernelDensity(), {"bandwidth": np.geomspace(0.02, 0.6, 9)}, cv=split
        ).fit(train)
        ours = raykern.Sampler(backend="local", random_state=seed).fit(train).sample(n)
        drawn = ours, kde.best_estimator_.sample(n, random_state=seed)
        nearer = nearer_share(ours, train, held_out[:n])
        found.append(
            [
                *(raykern.squared_mmd(rows, held_out, kernel) for rows in drawn),
                nearer,
                *ks_2samp(ours, held_out).statistic,
            ]
        )
    ours, theirs, nearer, *by_column = np.mean(found, axis=0)
    return (
        f"`Sampler` on {name}: squared MMD to held-out rows, against tuned `KernelDensity`",
        f"{ours:.1e} and {theirs:.1e}; nearer {nearer:.2f}; "
        f"KS {', '.join(f'{s:.3f}' for s in by_column)}",
    )


def two_modes(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Y = sin 2x + (1 + x) (±1 + 0.2 noise), for x uniform on [0, 2]."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, n)
    return x, np.sin(2 * x) + (1 + x) * (rng.choice([-1, 1], n) + 0.2 * rng.standard_normal(n))


def _conditional(n: int) -> Row:
    sampler = raykern.ConditionalSampler(backend="local", random_state=0).fit(*two_modes(n))
    z = np.array(
        [
            (sampler.sample(x, 2000)[:, 0] - np.sin(2 * x)) / (1 + x)
            for x in np.linspace(0.2, 1.8, 9)
        ]
    )
    spread, upper = np.sqrt(1.04), (z > 0).mean(axis=1)
    return (
        "`ConditionalSampler` with two modes, the worst of nine values of x",
        f"{upper.min():.0%} to {upper.max():.0%} in the upper mode, "
        f"{(np.abs(z) < 0.4).mean(axis=1).max():.0%} between; "
        f"mean off by {np.abs(z.mean(axis=1)).max() / spread:.0%} and spread by "
        f"{np.abs(z.std(axis=1) / spread - 1).max():.0%}",
    )


def _returns() -> Row:
    """Each index, given the root mean square of its last twenty returns."""
    prices, ratios = whole_table("datasets", "EuStockMarkets"), []
    for _, returns in np.log(prices).diff().items():
        volatility = np.sqrt((returns**2).rolling(20).mean().shift()).dropna()
        returns, is_top = returns[volatility.index], volatility > volatility.quantile(0.9)
        sampler = raykern.ConditionalSampler(backend="local", random_state=0)
        drawn = sampler.fit(volatility, returns).sample(volatility[is_top], 20_000)
        ratios.append(f"{drawn.std() / returns[is_top].std():.2f}")
    what = "four stock indices: the spread drawn for the most volatile tenth of days, over the real"
    return f"`ConditionalSampler` on {what}", ", ".join(ratios)
