"""Draw the manual's diagrams, and copy in the pictures that its tutorials make."""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from raykern import MultiscaleRegressor
from raykern.multiscale.blend import blend_weights

DOCS = Path(__file__).parent
COLOURS = np.array([[31, 119, 180], [255, 127, 14], [44, 160, 44]]) / 255


def draw_clusters() -> None:
    X = np.random.default_rng(1).random((600, 2))
    model = MultiscaleRegressor("matern32", 0.01, None, 3, overlap=0.4, random_state=0)
    plan = model.fit(X, X.sum(axis=1))._result.fits[0].plan

    def weights(rows: np.ndarray) -> np.ndarray:
        cover, found = plan.router.cover(plan.points(rows)), np.zeros((len(rows), 3))
        found[cover.rows, cover.clusters] = blend_weights(cover)
        return found

    figure = Figure(figsize=(11, 3.6), dpi=110, layout="constrained")
    first, second, third = figure.subplots(1, 3)
    labels, steps = plan.router.labels(plan.points(X)), np.linspace(0, 1, 300)
    first.scatter(*X.T, c=COLOURS[labels], s=12)
    first.scatter(*X[(weights(X)[:, 0] > 0) & (labels != 0)].T, s=60, fc="none", ec=COLOURS[0])
    grid = np.stack(np.meshgrid(steps, steps), axis=-1)
    blended = weights(grid.reshape(-1, 2)).reshape(300, 300, 3)
    line = int(blended.mean(axis=1).min(axis=1).argmax())  # which meets all three
    second.imshow((blended @ COLOURS).clip(0, 1), origin="lower", extent=(0, 1, 0, 1))
    second.axhline(steps[line], color="black", linestyle="--")
    for own, colour in zip(blended[line].T, COLOURS):
        third.plot(steps, own, color=colour)
    first.set(title="Clusters; rings mark the blue one's halo", xticks=[], yticks=[], aspect=1)
    second.set(title="Whose answer counts where", xticks=[], yticks=[])
    third.set(title="The weights along the dashed line", xticks=[])
    figure.savefig(DOCS / "clusters.png")


def draw_actors() -> None:
    figure = Figure(figsize=(9, 3.8), dpi=110, layout="constrained")
    axes = figure.add_subplot(xlim=(0, 10), ylim=(0, 4))
    axes.set_axis_off()
    boxes = {
        "Driver\nyour program, with the\nrouter and coarse model": (1.3, 2),
        "Coordinator\nplans the fit": (4.4, 3.4),
        "Server replica\nwith the router and coarse model": (4.4, 0.6),
        "HTTP caller": (0.9, 0.6),
        **{f"Worker {j}\nclusters and factors": (8.8, 4.4 - 1.2 * j) for j in (1, 2, 3)},
    }
    for text, place in boxes.items():
        colour = "#ffe2c4" if text.startswith("Worker") else "#d6e8f5"
        axes.text(*place, text, ha="center", va="center", bbox={"boxstyle": "round", "fc": colour})
    for start, end, text in (
        ((2.2, 2.55), (3.7, 3.3), "fit"),
        ((5.1, 3.4), (7.7, 3.1), "tasks"),
        ((2.5, 2), (7.7, 2), "queries, to the few workers that cover them"),
        ((1.5, 0.6), (2.95, 0.6), "rows"),
        ((5.85, 0.6), (7.7, 0.9), "queries"),
    ):
        axes.annotate("", end, start, arrowprops={"arrowstyle": "->"})
        axes.text(*np.mean([start, end], axis=0) + [-0.1, 0.15], text, ha="center", style="italic")
    axes.plot([7.75, 7.75], [0.5, 3.5], color="0.5")
    figure.savefig(DOCS / "actors.png")


def run_tutorial(page: Path) -> None:
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder:
        code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
        for line in re.findall(r"^raykern (?!serve).*", text, re.MULTILINE):
            subprocess.run([sys.executable, "-m", *shlex.split(line)], cwd=folder, check=True)
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS)


if __name__ == "__main__":
    draw_clusters()
    draw_actors()
    for tutorial in DOCS.glob("tutorial-*.md"):
        run_tutorial(tutorial)
