"""`raykern demo`."""

import tempfile
from pathlib import Path


def demo() -> None:
    """Fit handwritten digits on Ray actors, save, reload, and score."""
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    import raykern
    from raykern.cli.terminal import note, progress_bar, show

    X, y = load_digits(return_X_y=True)
    X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)
    note(f"Starting Ray, and fitting {len(X_train)} digits in 4 clusters.")
    model = raykern.MultiscaleClassifier(n_clusters=4, backend="ray", random_state=0)
    with tempfile.TemporaryDirectory() as folder, model:
        with progress_bar() as model._progress:
            model.fit(X_train, y_train)
        note("Saving the model, and loading it again.")
        model.save(Path(folder, "digits"))
        with raykern.load(Path(folder, "digits"), backend="ray") as loaded:
            show({"held-out accuracy": f"{loaded.score(X_test, y_test):.4f}"})
