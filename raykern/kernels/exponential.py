"""exp(−x) as plain arithmetic, which LLVM vectorises; a call to the C library's it cannot."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload


@intrinsic
def _power_of_two(_context: Any, exponent: Any) -> Any:
    """2ⁿ for a float that holds a whole n, built in the exponent bits."""
    from llvmlite import ir

    bias, shift = (127, 23) if exponent == types.float32 else (1023, 52)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bits = ir.IntType(exponent.bitwidth)
        whole = builder.sext(builder.fptosi(arguments[0], ir.IntType(32)), bits)
        shifted = builder.shl(builder.add(whole, bits(bias)), bits(shift))
        return builder.bitcast(shifted, context.get_value_type(exponent))

    return exponent(exponent), generate


def decay(x: float) -> float:
    """exp(−x) for 0 ≤ x ≤ 80 in float32, or 700 in float64, to a few units in the last place."""
    return math.exp(-x)


@overload(decay, jit_options={"fastmath": {"contract", "nnan", "ninf"}})
def _compiled_decay(x):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
    real = np.float32 if x == types.float32 else np.float64
    degree = 6 if x == types.float32 else 12
    taylor = tuple(real(1 / math.factorial(k)) for k in range(degree, -1, -1))
    # ln 2 in two parts, so that n × the first is exact.
    ln2_high, ln2_low = real(0.693359375), real(-2.1219444005469058e-4)
    per_ln2, zero = real(-1 / math.log(2)), real(0)

    def compute(x):  # type: ignore[no-untyped-def]
        n = np.rint(x * per_ln2)
        rest = (-x - n * ln2_high) - n * ln2_low
        value = zero
        for term in taylor:
            value = value * rest + term
        return value * _power_of_two(n)

    return compute
