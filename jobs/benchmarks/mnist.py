"""MNIST at each effort, against the fastest SVC."""

import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

import raykern
from jobs.benchmarks.frontier import Point, draw
from jobs.benchmarks.harness import Heading, Row, Settings, peak_memory, timed

RUNS = {"fast": 3, "default": 5, "best": 3, "SVC": 3}
EFFORTS = "fast", "default", "best"


def run(settings: Settings) -> Iterator[Row]:
    data, (peer, svc) = settings.digits(), fastest_svc()
    on_ray = _on_ray(
        settings, *data
    )  # first, or its memory would count what the other fits leave behind
    settings.stop_ray()  # or the other fits would use it
    with settings.warm("local"):
        raykern.MultiscaleClassifier(effort="fast").fit(data[0][:12_000], data[1][:12_000])
    runs: dict[str, list[Point]] = {name: [] for name in RUNS}
    for seed in range(settings.size(5, 1)):  # in turns, because the machine's speed drifts
        for name in (name for name, count in RUNS.items() if seed < count):
            ours = raykern.MultiscaleClassifier(effort=name, random_state=seed)
            runs[name].append(scored(name, svc(C=10) if name == "SVC" else ours, *data))
    medians = {name: np.median([own[1:] for own in each], axis=0) for name, each in runs.items()}
    yield Heading("model", "test accuracy", "time")
    for name, each in runs.items():
        assert medians[name][1] > 90, "the model is wrong"
        low, high = np.quantile([own[2] for own in each], [0, 1])
        accuracy = f"{low:.2f}{f' to {high:.2f}' * bool(high > low)}%"
        title = peer if name == "SVC" else f'raykern, `effort="{name}"`'
        yield title, accuracy, f"{medians[name][0]:.1f} s"
    yield on_ray
    sizes = (100,) if settings.quick else (1000, 2000, 4000, 8000)
    nystroem = [scored(n, _nystroem(data[0], n), *data) for n in sizes]
    for count, seconds, score in nystroem:
        yield f"Nystroem and ridge, {count} centres", f"{score:.2f}%", f"{seconds:.1f} s"
    if settings.plots is not None:
        curves = {
            "raykern, by effort": [(effort, *medians[effort]) for effort in EFFORTS],
            "Nystroem + ridge, by centres": nystroem,
            peer: [("", *medians["SVC"])],
        }
        title = "MNIST on two cores: fit 60,000 images, predict 10,000"
        draw(settings.plots / "mnist-frontier.png", curves, title, "test accuracy, %")


def _on_ray(settings: Settings, *data: np.ndarray) -> Row:
    workers, start_up = timed(settings.warm, "ray")
    with workers, peak_memory() as peak, tempfile.TemporaryDirectory() as folder:
        with raykern.MultiscaleClassifier(backend="ray", random_state=0) as model:
            _, seconds, accuracy = scored("", model, *data)
            model.save(folder)
        with raykern.load(folder, backend="ray") as loaded:
            assert 100 * loaded.score(*data[2:]) == accuracy, "the saved model is wrong"
    what = f"the default on Ray, which takes {start_up:.0f} s to start, in {peak.total:.1f} GB"
    return what, f"{accuracy:.2f}%", f"{seconds:.1f} s"


def fastest_svc() -> tuple[str, Any]:
    """Intel builds its own for x86 alone."""
    if find_spec("sklearnex"):
        from sklearnex.svm import SVC as IntelSVC

        return "Intel's SVC(C=10)", IntelSVC
    return "SVC(C=10)", SVC


def _nystroem(X: np.ndarray, n_centers: int) -> Any:
    """With the kernel that SVC takes by default."""
    features = Nystroem(gamma=1 / (X.shape[1] * X.var()), n_components=n_centers, random_state=0)
    return make_pipeline(features, RidgeClassifier(0.01, copy_X=False))


def scored(label: object, model: Any, *data: np.ndarray) -> Point:
    fitting = timed(model.fit, *data[:2])[1]
    accuracy, predicting = timed(model.score, *data[2:])
    return str(label), fitting + predicting, 100 * accuracy
