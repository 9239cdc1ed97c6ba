"""An estimator's answers as the named columns of an output table."""

from typing import Any

import numpy as np


def prediction_columns(
    estimator: Any, X: Any, probabilities: bool = False
) -> dict[str, np.ndarray]:
    """`prediction`, or `prediction_NAME` for each target, then `probability_CLASS` if asked."""
    if probabilities:
        if not hasattr(estimator, "classes_"):
            raise ValueError(f"A {type(estimator).__name__} has no class probabilities.")
        chances, classes = estimator.predict_proba(X), estimator.classes_
        by_class = {f"probability_{label}": column for label, column in zip(classes, chances.T)}
        return {"prediction": classes[chances.argmax(axis=1)], **by_class}
    values = estimator.predict(X) if hasattr(estimator, "predict") else estimator.transform(X)
    if values.size == len(values):
        return {"prediction": values.ravel()}
    names = estimator._target_names or range(values.shape[1])
    return {f"prediction_{name}": column for name, column in zip(names, values.T)}
