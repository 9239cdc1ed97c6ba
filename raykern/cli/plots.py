"""The plots that commands draw."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from raykern.columns.dates import MICROSECONDS
from raykern.columns.moments import principal_axes
from raykern.columns.schema import Column
from raykern.files import paths
from raykern.files.writing import check_output

if TYPE_CHECKING:  # they are slow to import
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_DRAWN = 1500
MOST_CLASSES = 20


def check_plot(path: str | None, inputs: list[str]) -> None:
    check_output(path, inputs, (".png", ".svg", ".pdf"))
    if path is not None and find_spec("matplotlib") is None:
        raise ValueError("--plot needs Matplotlib: pip install matplotlib")


@contextmanager
def figure_at(path: str, width: float, height: float) -> Iterator["Figure"]:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.parse_math": False}):  # a $ in a column's name is not mathematics
        yield (figure := Figure(figsize=(width, height), dpi=130, layout="constrained"))
        with paths.replacing(paths.absolute(path)) as file:
            figure.savefig(file, format=paths.suffix(path)[1:])


@contextmanager
def _axes(path: str, title: str, labels: list[str]) -> Iterator["Axes"]:
    with figure_at(path, 7, 6) as figure:
        yield figure.add_subplot(title=title, xlabel=labels[0], ylabel=labels[1])


def _flattened(clouds: list[np.ndarray], names: list[str]) -> tuple[list[np.ndarray], list[str]]:
    """The clouds in two dimensions, and the names of those."""
    if len(names) == 1:
        lines = [np.column_stack([cloud, np.full(len(cloud), i)]) for i, cloud in enumerate(clouds)]
        return lines, [*names, ""]
    if len(names) == 2:
        return clouds, names
    pooled = np.concatenate(clouds)
    origin = pooled.mean(axis=0)
    axes = principal_axes(pooled - origin)[1][:, :2]
    return [(c - origin) @ axes for c in clouds], ["first principal axis", "second principal axis"]


def _some(count: int, most: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)[:most]


def plot_matching(
    path: str,
    X: np.ndarray,
    Y: np.ndarray,
    names: list[str],
    weights: list[np.ndarray],
    cost: float,
) -> None:
    """X[i] joined to Y[i]. A mark's area shows its point's weight."""
    from matplotlib.collections import LineCollection

    drawn = _some(len(X), MOST_DRAWN // 3)
    sizes = [np.minimum(9 * mass[drawn] / mass[drawn].mean(), 200) for mass in weights]
    (source, target), labels = _flattened([X[drawn], Y[drawn]], names)
    title = f"{len(drawn):,} of {len(X):,} matched pairs; mean cost {cost:.4g}"
    with _axes(path, title, labels) as axes:
        lines = list(np.stack([source, target], axis=1))
        axes.add_collection(LineCollection(lines, colors="0.6", linewidths=0.4, zorder=0))
        axes.scatter(source[:, 0], source[:, 1], s=sizes[0], label="source")
        axes.scatter(target[:, 0], target[:, 1], s=sizes[1], label="target")
        axes.legend()


def plot_clusters(
    path: str, X: np.ndarray, labels: np.ndarray, names: list[str], inertia: float
) -> None:
    drawn, count = _some(len(X), 4 * MOST_DRAWN), labels.max() + 1
    means = np.array([X[labels == j].mean(axis=0) for j in range(count)])
    (rows,), titles = _flattened([np.concatenate([X[drawn], means])], names)
    title = f"{len(X):,} rows in {count} balanced clusters; inertia {inertia:.4g}"
    with _axes(path, title, titles) as axes:
        x, y = rows.T
        colours = (2 * labels[drawn] + labels[drawn] // 10) % 20  # the strong shades first
        axes.scatter(x[:-count], y[:-count], c=colours, cmap="tab20", vmin=0, vmax=19, s=7)
        axes.scatter(x[-count:], y[-count:], c="black", marker="x", label="cluster means")
        axes.legend()


def plot_predictions(
    path: str,
    truth: np.ndarray,
    predicted: np.ndarray,
    names: list[str],
    scores: str,
    ranks: dict[str, np.ndarray],
) -> None:
    """With the calibration beside them, if the true values have `ranks` in their distributions."""
    drawn, what = _some(len(truth), 4 * MOST_DRAWN), names[0] if len(names) == 1 else "values"
    title = f"{scores}\n{len(drawn):,} of {len(truth):,} rows are drawn"
    with figure_at(path, 12 if ranks else 7, 6) as figure:
        labels = {"xlabel": f"true {what}", "ylabel": f"predicted {what}"}
        axes = figure.add_subplot(1, 1 + bool(ranks), 1, title=title, **labels)
        columns = (values[drawn].reshape(len(drawn), -1).T for values in (truth, predicted))
        dots = [axes.scatter(x, y, s=9, alpha=0.5, linewidths=0) for x, y in zip(*columns)]
        axes.axline((np.nanmean(truth),) * 2, slope=1, color="black", linewidth=0.8)
        if len(names) > 1:
            axes.legend(dots, names)
        if ranks:
            _draw_calibration(figure.add_subplot(1, 2, 2), ranks, names)


def _draw_calibration(axes: "Axes", ranks: dict[str, np.ndarray], names: list[str]) -> None:
    levels, count = np.linspace(0, 1, 201), min(map(len, ranks.values()))
    chance = 1.96 * np.sqrt(levels * (1 - levels) / count)
    axes.fill_between(levels, levels - chance, levels + chance, color="0.85", label="within chance")
    for name, values in ranks.items():
        shares = np.searchsorted(np.sort(values), levels, "right") / len(values)
        axes.plot(levels, shares, color=f"C{names.index(name)}", linewidth=1.2)
    title = "Calibration\ntrue quantiles lie on the diagonal"
    axes.set(title=title, xlabel="level of the quantile", ylabel="share of the rows below it")
    axes.legend(loc="upper left")


def plot_confusion(
    path: str, truth: np.ndarray, predicted: np.ndarray, classes: np.ndarray, scores: str
) -> None:
    """For positions among the classes. Rare classes and unknown ones, at −1, count as others."""
    sizes = np.bincount(truth[truth >= 0], minlength=len(classes))
    shown = np.sort(np.argsort(-sizes, kind="stable")[:MOST_CLASSES])
    place = np.full(len(classes) + 1, len(shown))
    place[shown] = np.arange(len(shown))
    names = [str(label)[:24] for label in classes[shown]]
    names += ["(others)"] * bool(len(shown) < len(classes) or truth.min() < 0)
    counts = np.zeros((len(names), len(names)), int)
    np.add.at(counts, (place[truth], place[predicted]), 1)
    title = f"{np.mean(truth == predicted):.1%} of {len(truth):,} rows are right\n{scores}"
    with _axes(path, title, ["predicted class", "true class"]) as axes:
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(len(names)), names)
        size = min(12, 130 / len(names))
        for i, j in np.argwhere(counts):
            colour = "white" if shares[i, j] > 0.5 else "black"
            axes.text(j, i, f"{counts[i, j]:,}", ha="center", va="center", color=colour, size=size)


def on_axis(values: np.ndarray, column: Column | None) -> np.ndarray:
    is_date = column is not None and column.kind == "date"
    return (values * MICROSECONDS).astype("datetime64[us]") if is_date else values


def few_labels(axes: "Axes", column: Column | None) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if column is not None and column.kind == "date":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.locator_params(axis="x", nbins=4)
