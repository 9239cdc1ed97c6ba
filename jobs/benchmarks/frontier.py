"""Plots of quality against time."""

from pathlib import Path
from typing import Any

Point = tuple[str, float, float]  # label, seconds, quality
Curves = dict[str, list[Point]]  # by method; ours come first


def draw(path: Path, curves: Curves, title: str, quality: str, **scale: Any) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FormatStrFormatter

    figure = Figure(figsize=(7, 4.2), dpi=120, layout="constrained")
    axes = figure.add_subplot(title=title, xlabel="seconds", ylabel=quality, xscale="log")
    if scale:
        axes.set_yscale(**scale)
    for (method, points), marker in zip(curves.items(), "oDs^v"):
        _, seconds, values = zip(*points)
        (line,) = axes.plot(seconds, values, marker=marker, label=method)
        for label, x, y in points:
            style: dict[str, Any] = {"size": 8, "color": line.get_color(), "ha": "right"}
            axes.annotate(label, (x, y), (-5, 5), textcoords="offset points", **style)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(FormatStrFormatter("%g"))
    axes.margins(0.12, 0.1)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9)
    figure.savefig(path)
