"""Samplers."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import ks_2samp
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.neighbors import KernelDensity

import raykern
from jobs.benchmarks.clouds import mixtures
from jobs.benchmarks.harness import Row, Settings, peak_memory, timed
from jobs.benchmarks.real_tables import diamonds
from raykern.cli.quality import nearer_share
from raykern.kernels import Gaussian


def run(settings: Settings) -> Iterator[Row]:
    X, log_price = diamonds()
    gems = X.select_dtypes("number").assign(price=np.exp(log_price)).drop_duplicates().to_numpy()
    n = settings.size(4000, 200)
    yield _against_kde("a 2-D mixture", mixtures(5 * n, 2)[0], n)
    yield _against_kde("diamonds' 7 numeric columns", gems, n)
    yield _conditional(n)
    if settings.plots is not None:
        _draw_edit(settings)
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


def _draw_edit(settings: Settings) -> None:
    from matplotlib.figure import Figure

    assert settings.plots is not None
    images, digits = (values[:3000] for values in settings.digits()[:2])
    labels, side = np.eye(10)[digits], round(np.sqrt(images.shape[1]))
    sampler = raykern.ConditionalSampler(4, backend="local", random_state=0).fit(labels, images)
    edits, steps, lines = (
        [(3, 8), (1, 7), (4, 9), (0, 6), (2, 5)],
        np.linspace(0, 1, 7)[:, None],
        [],
    )
    for start, end in edits:
        row = np.flatnonzero(digits == start)[1:2]
        path = (1 - steps) * np.eye(10)[start] + steps * np.eye(10)[end]
        lines.append(
            np.hstack(
                list(
                    sampler.decode(path, sampler.encode(labels[row], images[row])).reshape(
                        -1, side, side
                    )
                )
            )
        )
    figure = Figure(figsize=(6, 4.6), dpi=100, layout="constrained")
    axes = figure.add_subplot(
        title="The label moves; the latent stays", xlabel="share of the new label"
    )
    axes.imshow(np.vstack(lines), cmap="gray_r", vmin=0, vmax=1)
    axes.set_xticks(side * (np.arange(len(steps)) + 0.5), [f"{s:.0%}" for s in steps[:, 0]])
    axes.set_yticks(side * (np.arange(len(edits)) + 0.5), [f"{a} → {b}" for a, b in edits])
    figure.savefig(settings.plots / "mnist-edit.png")
