"""exp(−x) as plain arithmetic on vectors, which a call to the C library's cannot be."""

import math

from llvmlite import ir
from numba.extending import intrinsic

from raykern.kernels.lanes import Lanes, call_llvm

LN2_HIGH, LN2_LOW = 0.693359375, -2.1219444005469058e-4  # n × the first is exact
# By a float's width: the bits of its fraction, its exponent's bias, and the degree of the series.
FORMATS = {32: (23, 127, 6), 64: (52, 1023, 12)}


@intrinsic
def decay(_context: object, lanes: Lanes) -> tuple:
    """exp(−x) for 0 ≤ x ≤ 80 in float32, or 700 in float64, to a few units in the last place.

    It is 2ⁿ exp(rest), with the whole n nearest to −x / ln 2, and Taylor's series for the rest.
    """
    bits, bias, degree = FORMATS[lanes.real.bitwidth]
    # Adding this rounds a number, and leaves it in the last bits with the bias of an exponent.
    rounder = 1.5 * 2.0**bits + bias

    def generate(_context: object, builder: ir.IRBuilder, _: object, args: tuple) -> ir.Value:
        (x,) = args
        constant, whole = x.type, ir.VectorType(ir.IntType(lanes.real.bitwidth), lanes.count)

        def times_plus(*vectors: ir.Value) -> ir.Value:
            return call_llvm(builder, "fmuladd", *vectors)

        rounded = times_plus(x, constant(-1 / math.log(2)), constant(rounder))
        n = builder.fsub(rounded, constant(rounder))
        rest = times_plus(n, constant(-LN2_HIGH), builder.fneg(x))
        rest = times_plus(n, constant(-LN2_LOW), rest)
        series = constant(1 / math.factorial(degree))
        for k in reversed(range(degree)):
            series = times_plus(series, rest, constant(1 / math.factorial(k)))
        power = builder.shl(builder.bitcast(rounded, whole), whole(bits))
        return builder.fmul(series, builder.bitcast(power, x.type))

    return lanes(lanes), generate
