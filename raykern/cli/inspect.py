"""`raykern inspect`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from raykern.cli import options as shared

if TYPE_CHECKING:  # it is slow to import
    from raykern.store.folder import SavedModel


def inspect(
    model: shared.ModelFolder,
    plot: Annotated[
        str | None, Option(help="Draw what matters, and how, in this .png, .svg or .pdf file.")
    ] = None,
) -> None:
    """Check a saved model's files, and say how good it is and what it learnt."""
    from raykern.cli.describe import describe
    from raykern.cli.plots import check_plot
    from raykern.cli.terminal import show_groups
    from raykern.store.folder import read_folder, verified

    check_plot(plot, [model])
    report = read_folder(model, lambda saved: describe(verified(saved)))
    if plot is not None:
        read_folder(model, lambda saved: _plot(saved, plot))
    show_groups(report)


def _plot(saved: "SavedModel", path: str) -> None:
    from raykern.cli.assessment import headline
    from raykern.cli.describe import has_own_columns
    from raykern.cli.effects_plot import plot_effects
    from raykern.models.fitted import closed_after
    from raykern.models.saving import Reader
    from raykern.parallel.backend import Backend

    if (score := headline(saved.description)) is None or not has_own_columns(saved):
        raise ValueError(
            "--plot is for regressors and classifiers, but not those of sparse rows or images."
        )
    with closed_after(Reader(saved, Backend("local")).predictor()) as fitted:
        plot_effects(path, fitted, score)
