"""The built-in kernels by name, in options and in saved models."""

import re
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from raykern.files.json_value import Json
from raykern.kernels.base import OPERATORS, Combined, Kernel
from raykern.kernels.stationary import Gaussian, Matern, Stationary

FAMILIES: dict[str, Gaussian | Matern] = {
    "gaussian": Gaussian(),
    "matern12": Matern(0.5),
    "matern32": Matern(1.5),
    "matern52": Matern(2.5),
    "l1": Matern(0.5, metric="manhattan"),
}


def named_kernel(family: str, length_scale: ArrayLike = 1.0) -> Stationary:
    return replace(FAMILIES[family], length_scale=length_scale)


def describe_kernel(kernel: Kernel) -> Json:
    """The kernel in JSON. One with any code of the user's has only a `code` to know it by."""
    if not all(isinstance(term, Stationary) and term.is_built_in for term in kernel.terms()):
        text = re.sub(r" at 0x[0-9a-f]+", "", repr(kernel))  # an address is new in every process
        return {"code": " ".join(text.split())[:200]}
    if isinstance(kernel, Combined):
        left = describe_kernel(kernel.left) if isinstance(kernel.left, Kernel) else kernel.left
        return {kernel.operation: [left, describe_kernel(kernel.right)]}
    (term,) = kernel.terms()
    formula = term.with_length(1.0).formula
    family = next(name for name, unit in FAMILIES.items() if unit.formula == formula)
    return {"family": family, "length_scale": term.length_scale}


def described_kernel(description: Any) -> Any:
    """The inverse of `describe_kernel`, for a description without `code`."""
    if not isinstance(description, dict):
        return description  # a product's number
    if "family" in description:
        return named_kernel(**description)
    ((operation, operands),) = description.items()
    return OPERATORS[operation](*map(described_kernel, operands))
