"""`raykern inspect`."""

from raykern.cli import options as shared


def inspect(model: shared.ModelFolder) -> None:
    """Check a saved model's files, and say what it is."""
    from raykern.cli.describe import describe
    from raykern.cli.terminal import show
    from raykern.store.folder import read_folder, verified

    show(read_folder(model, lambda saved: describe(verified(saved))))
