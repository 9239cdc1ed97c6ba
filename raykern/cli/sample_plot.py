"""Real and synthetic rows side by side: each column, and the pairs that are most related."""

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from raykern.cli.plots import few_labels, figure_at, on_axis
from raykern.cli.quality import Judge
from raykern.columns.categories import Category
from raykern.columns.quantities import Quantity
from raykern.files.table import Table
from raykern.sampling.triangular.marginals import Marginal

if TYPE_CHECKING:  # it is slow to import
    from matplotlib.axes import Axes

ACROSS, MOST_COLUMNS, MOST_LEVELS, MOST_DOTS = 4, 16, 10, 700
NAMES, COLOURS = ("real", "synthetic"), ("#1f77b4", "#ff7f0e")
LOOKS: dict[str, Any] = {"real": {"fill": True, "alpha": 0.5}, "synthetic": {"linewidth": 1.5}}


def plot_sample(
    path: str, title: str, judge: Judge, real: Table, written: Table, given: list[str]
) -> None:
    samples = [judge.cells(real), judge.cells(written)]
    samples = [rows[np.random.default_rng(0).permutation(len(rows))[:20_000]] for rows in samples]
    columns: list[Any] = judge.layout.schema.used if judge.layout else [None] * len(judge.names)
    shown = [j for j, name in enumerate(judge.names) if name not in given][:MOST_COLUMNS]
    pairs = _related_pairs(samples[0], [j for j in shown if not isinstance(columns[j], Category)])
    lines, rng = -(-len(shown) // ACROSS), np.random.default_rng(0)
    if given:
        title += f"\nAll real rows are shown, whatever their {' and '.join(given)}"
    with figure_at(path, 3 * ACROSS, 0.7 + 2.3 * (lines + bool(pairs))) as figure:
        for place, j in enumerate(shown, 1):
            axes = figure.add_subplot(lines + bool(pairs), ACROSS, place, title=judge.names[j][:30])
            draw = _shares if isinstance(columns[j], Category) else _histograms
            draw(axes, [rows[:, j] for rows in samples], columns[j])
        for place, pair in enumerate(pairs, lines * ACROSS + 1):
            across, up = (judge.names[j][:30] for j in pair)
            axes = figure.add_subplot(lines + 1, ACROSS, place, xlabel=across, ylabel=up)
            for rows, colour in zip(samples, COLOURS):
                dots = (_jittered(rows[:MOST_DOTS, j], samples[0][:, j], rng) for j in pair)
                x, y = map(on_axis, dots, (columns[j] for j in pair))
                axes.scatter(x, y, s=6, c=colour, alpha=0.5, linewidths=0)
            few_labels(axes, columns[pair[0]])
        figure.suptitle(title)
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=2)


def _jittered(values: np.ndarray, real: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Spread over most of the column's least step, or equal dots would hide each other."""
    steps = np.diff(np.unique(real[~np.isnan(real)]))
    return values + rng.uniform(-0.35, 0.35, len(values)) * (steps.min() if len(steps) else 0)


def _related_pairs(real: np.ndarray, numbers: list[int]) -> list[tuple[int, int]]:
    """The closest first, and as many different columns as can be."""
    if len(numbers) < 2:
        return []
    ranks = [Marginal.of(column, None).ranks(column) for column in real[:, numbers].T]
    with np.errstate(invalid="ignore", divide="ignore"):
        closeness = np.nan_to_num(np.abs(np.corrcoef(np.nan_to_num(ranks, nan=0.5))))
    pairs, chosen = list(combinations(range(len(numbers)), 2)), list[tuple[int, int]]()
    while pairs and len(chosen) < ACROSS:
        pairs.remove(best := max(pairs, key=closeness.__getitem__))
        closeness[list(best)] /= 2
        closeness[:, list(best)] /= 2
        chosen.append((numbers[best[0]], numbers[best[1]]))
    return chosen


def _shares(axes: "Axes", samples: list[np.ndarray], column: Category) -> None:
    levels = [(level or "(missing)")[:16] for level in column.levels[:MOST_LEVELS]]
    places = np.arange(len(levels))
    for codes, shift, name, colour in zip(samples, (-0.2, 0.2), NAMES, COLOURS):
        axes.barh(places + shift, (codes[:, None] == places).mean(0), 0.4, color=colour, label=name)
    axes.set_yticks(places, levels, size=8)
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    axes.invert_yaxis()


def _histograms(axes: "Axes", samples: list[np.ndarray], column: Quantity | None) -> None:
    """Between the real rows' extreme thousandths, with a bin for each value if those are few."""
    low, high = np.nanquantile(samples[0], [0.001, 0.999], method="nearest")
    distinct = np.unique(samples[0][(low <= samples[0]) & (samples[0] <= high)])
    step = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    step *= np.ceil((high - low) / step / 40) or 1
    edges = np.arange(low - 0.499 * min(step, *np.diff(distinct), np.inf), high + step, step)
    for values, name, colour in zip(samples, NAMES, COLOURS):
        shares = np.histogram(values[~np.isnan(values)], edges)[0] / len(values)
        axes.stairs(shares, on_axis(edges, column), color=colour, label=name, **LOOKS[name])
    axes.set_yticks([])
    few_labels(axes, column)
    if np.isnan(samples[0]).any():
        axes.set_xlabel("missing: {:.0%} and {:.0%}".format(*(np.isnan(s).mean() for s in samples)))
