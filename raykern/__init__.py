"""Kernel methods on Ray, at sizes where one Gram matrix cannot fit.

The names in `__all__`, `raykern.kernels` and `raykern.search` are public. The rest is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from raykern.estimators.centers import select_centers as select_centers
    from raykern.estimators.centers import squared_mmd as squared_mmd
    from raykern.estimators.chain import Chain as Chain
    from raykern.estimators.classifier import MultiscaleClassifier as MultiscaleClassifier
    from raykern.estimators.clustering import BalancedClustering as BalancedClustering
    from raykern.estimators.conditional_sampler import ConditionalSampler as ConditionalSampler
    from raykern.estimators.loading import load as load
    from raykern.estimators.matching import match as match
    from raykern.estimators.one_level import KernelClassifier as KernelClassifier
    from raykern.estimators.one_level import KernelRegressor as KernelRegressor
    from raykern.estimators.operators import KernelOperators as KernelOperators
    from raykern.estimators.plans import transport_plan as transport_plan
    from raykern.estimators.regressor import MultiscaleRegressor as MultiscaleRegressor
    from raykern.estimators.sampler import Sampler as Sampler
    from raykern.estimators.transitions import transition_matrix as transition_matrix
    from raykern.estimators.transport_map import TransportMap as TransportMap
    from raykern.estimators.transport_target import TransportTarget as TransportTarget
    from raykern.search.assignment import linear_assignment as linear_assignment

__version__ = "0.1.0"

# Imported on first use, so that workers and `raykern --help` do not pay for scikit-learn.
_HOMES = {
    "BalancedClustering": "estimators.clustering",
    "Chain": "estimators.chain",
    "ConditionalSampler": "estimators.conditional_sampler",
    "KernelClassifier": "estimators.one_level",
    "KernelOperators": "estimators.operators",
    "KernelRegressor": "estimators.one_level",
    "MultiscaleClassifier": "estimators.classifier",
    "MultiscaleRegressor": "estimators.regressor",
    "Sampler": "estimators.sampler",
    "TransportMap": "estimators.transport_map",
    "TransportTarget": "estimators.transport_target",
    "linear_assignment": "search.assignment",
    "load": "estimators.loading",
    "match": "estimators.matching",
    "select_centers": "estimators.centers",
    "squared_mmd": "estimators.centers",
    "transition_matrix": "estimators.transitions",
    "transport_plan": "estimators.plans",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"raykern.{_HOMES[name]}"), name)
    if name in ("kernels", "search"):
        return import_module(f"raykern.{name}")
    raise AttributeError(f"module 'raykern' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "kernels", "search"]
