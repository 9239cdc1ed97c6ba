"""`raykern demo`."""

import os
import tempfile
from pathlib import Path


def demo() -> None:
    """Fit handwritten digits on Ray actors, save, reload, score, and serve."""
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    import raykern
    from raykern.cli.terminal import note, show
    from raykern.parallel.progress_bars import progress_bar
    from raykern.serving.server import serving
    from raykern.serving.settings import Settings

    X, y = load_digits(return_X_y=True)
    X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)
    note(f"Starting Ray, and fitting {len(X_train)} digits in 4 clusters.")
    model = raykern.MultiscaleClassifier(n_clusters=4, backend="ray", random_state=0)
    with tempfile.TemporaryDirectory() as folder, model:
        with progress_bar():
            model.fit(X_train, y_train)
        note("Saving the model, and loading it again.")
        model.save(Path(folder, "digits"))
        with raykern.load(Path(folder, "digits"), backend="ray") as loaded:
            show({"held-out accuracy": f"{loaded.score(X_test, y_test):.4f}"})
        model.close()
        note("Serving it, and asking for one digit over HTTP.")
        settings = Settings.checked({"model": Path(folder, "digits")})
        with serving(settings, "127.0.0.1", 0) as server:
            answer = _ask(server.url, X_test[0].tolist())
            show({"served prediction": answer, "true digit": y_test[0]})


def _ask(url: str, row: list[float]) -> int:
    import requests

    with requests.Session() as client:
        client.trust_env = False  # a proxy could not reach this machine's loopback
        key = {"Authorization": f"Bearer {os.environ.get('RAYKERN_API_KEY', '')}".strip()}
        answer = client.post(f"{url}:predict", json={"instances": [row]}, headers=key, timeout=60)
    answer.raise_for_status()
    return answer.json()["predictions"][0]
