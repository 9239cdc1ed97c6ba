"""MNIST through a convolution, at each effort, against the fastest SVC."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import raykern
from jobs.benchmarks.harness import Heading, Row, Settings
from jobs.benchmarks.mnist import EFFORTS, fastest_svc, scored


def run(settings: Settings) -> Iterator[Row]:
    data, (peer, svc) = settings.digits(), fastest_svc()
    shape = (math.isqrt(data[0].shape[1]),) * 2
    options: dict[str, Any] = {"image_shape": shape, "backend": "local"}
    if not settings.quick:  # so that no time includes compiling
        raykern.MultiscaleClassifier(**options).fit(data[0][:12_000], data[1][:12_000])
    runs: dict[str, list] = {name: [] for name in (*EFFORTS[: settings.size(3, 1)], peer)}
    for seed in range(settings.size(3, 1)):  # in turns, because the machine's speed drifts
        for name, each in runs.items():
            ours = raykern.MultiscaleClassifier(effort=name, random_state=seed, **options)
            each.append(scored(name, svc(C=10) if name == peer else ours, *data)[1:])
    yield Heading("model", "test accuracy", "time", "speed against the SVC's")
    for name, each in runs.items():
        (seconds, accuracies), theirs = np.transpose(each), np.transpose(runs[peer])[0]
        assert accuracies.min() > 90, "the model is wrong"
        yield (
            peer if name == peer else f'`image_shape`, `effort="{name}"`',
            " to ".join(dict.fromkeys(f"{value:.2f}" for value in np.quantile(accuracies, [0, 1])))
            + "%",
            f"{np.median(seconds):.1f} s",
            f"{np.median(theirs / seconds):.1f}×",
        )
