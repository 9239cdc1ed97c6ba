"""What matters to a model, and how."""

from typing import TYPE_CHECKING

import numpy as np

from raykern.cli.plots import few_labels, figure_at, on_axis
from raykern.models.effects import Effect, effects_of, typical_schema
from raykern.models.model import Outputs
from raykern.models.predictor import Predictor

if TYPE_CHECKING:  # it is slow to import
    from matplotlib.axes import Axes

ACROSS, MOST_EFFECTS, MOST_BARS, MOST_CLASSES = 3, 8, 12, 5


def plot_effects(path: str, model: Predictor, score: str) -> None:
    importance = model.importance
    columns, is_classifier = typical_schema(model).columns, model.classes is not None
    used = [j for j, column in enumerate(columns) if column.width]
    ranked = sorted(used, key=lambda j: -importance[j]) if importance else used
    banded = Outputs(quantiles=(0.025, 0.975))
    outputs = banded if model.offers(banded) else Outputs(probabilities=is_classifier)
    effects = effects_of(model, ranked[:MOST_EFFECTS], outputs)
    lines, first = -(-(len(effects) + bool(importance)) // ACROSS), 1 + bool(importance)
    with figure_at(path, 4 * ACROSS, 1 + 3 * lines) as figure:
        if importance:
            bars = figure.add_subplot(lines, ACROSS, 1, title="Importance")
            names = [columns[j].name[:20] for j in ranked[:MOST_BARS]]
            shares = [importance[j] for j in ranked[:MOST_BARS]]
            bars.barh(range(len(names)), shares, tick_label=names)
            bars.xaxis.set_major_formatter("{x:.0%}")
            bars.invert_yaxis()
        target, shared = (model.target.names or ["the target"])[0][:30], None
        for place, effect in enumerate(effects, first):
            axes = figure.add_subplot(lines, ACROSS, place, sharey=shared)
            axes.set_xlabel(effect.column.name[:40])
            axes.set_ylabel("probability" if is_classifier else target)
            _draw(axes, effect, model.classes)
            if is_classifier and shared is None:
                axes.legend(fontsize=8)
            shared = shared or axes
        band = "; the band holds 95% of new rows" * outputs.needs_distribution
        figure.suptitle(f"{score}\nEach column's effect, with the others at typical values{band}")


def _draw(axes: "Axes", effect: Effect, classes: np.ndarray | None) -> None:
    answers, values = effect.answers, effect.values
    if classes is None:
        curves = {"": answers["predictions"].reshape(len(values), -1)[:, 0]}
    else:  # of two classes, the second says it all
        shown = [1] if len(classes) == 2 else range(min(len(classes), MOST_CLASSES))
        curves = {str(classes[k])[:20]: answers["probabilities"][:, k] for k in shown}
    band = (
        answers["quantiles"].reshape(len(values), -1)[:, :2].T if "quantiles" in answers else None
    )
    for label, curve in curves.items():
        if isinstance(values, list):
            axes.plot(curve, "o", label=label)
            if band is not None:
                axes.vlines(range(len(values)), *band)
            axes.set_xticks(range(len(values)), [v[:14] for v in values], rotation=30, ha="right")
            axes.margins(x=0.2)
            continue
        axes.plot(
            across := on_axis(values, effect.column),
            curve,
            "o-" if len(curve) <= MOST_BARS else "-",
            label=label,
        )
        if band is not None:
            axes.fill_between(across, *band, alpha=0.2)
        few_labels(axes, effect.column)
