"""Kernel methods on Ray, at sizes where one Gram matrix cannot fit.

The names in `__all__` and `raykern.kernels` are public. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from raykern.estimators.classifier import MultiscaleClassifier
    from raykern.estimators.clustering import BalancedClustering
    from raykern.estimators.loading import load
    from raykern.estimators.regressor import MultiscaleRegressor

__version__ = "0.1.0"
__all__ = ["BalancedClustering", "MultiscaleClassifier", "MultiscaleRegressor", "load"]

# Imported on first use, so that workers and `raykern --help` do not pay for scikit-learn.
_HOMES = {
    "BalancedClustering": "clustering",
    "MultiscaleClassifier": "classifier",
    "MultiscaleRegressor": "regressor",
    "load": "loading",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"raykern.estimators.{_HOMES[name]}"), name)
    if name == "kernels":
        return import_module(f"raykern.{name}")
    raise AttributeError(f"module 'raykern' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "kernels"]
