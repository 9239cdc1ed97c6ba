"""A vector type for compiled loops, with `+`, `-`, `*` and the few functions below.

Left to itself, LLVM keeps to 256-bit registers on most machines that have 512, and works through a
long formula one register at a time. It splits a vector of this type over several of the widest,
whose work then overlaps. Each lane's arithmetic is the same on any of them.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

BYTES = 128  # four registers of AVX2, which has room for three such vectors and their constants
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """32 float32 or 16 float64 values."""

    def __init__(self, real: Any):
        self.real, self.count = real, 8 * BYTES // real.bitwidth
        super().__init__(f"Lanes({real})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes):
        real = manager.lookup(lanes.real).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(real, lanes.count))


def call_llvm(builder: Any, name: str, *vectors: Any) -> Any:
    """One of LLVM's functions that take and return vectors of one type."""
    kind = vectors[0].type
    suffix = f"v{kind.count}f{32 if isinstance(kind.element, ir.FloatType) else 64}"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, vectors)


def _picked(builder: Any, vector: Any, positions: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(positions)), positions)
    return builder.shuffle_vector(vector, vector, mask)


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    """A number goes to every lane."""
    if given == lanes:
        return value
    number = context.cast(builder, value, given, lanes.real)
    vector = builder.insert_element(context.get_value_type(lanes)(None), number, _INDEX(0))
    return _picked(builder, vector, [0] * lanes.count)


def _define(operation: Callable, instruction: str) -> None:
    def result(left: Any, right: Any) -> Lanes | None:
        return next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args)
        operands = [_as_lanes(context, builder, *pair, signature.return_type) for pair in pairs]
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(operation)(lambda _: result)
    for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(operation, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


@intrinsic
def zeros(_context: Any, array: Any) -> Any:
    """In the array's dtype."""

    def generate(context: Any, _builder: Any, signature: Any, _arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Lanes(array.dtype)(array), generate


@intrinsic
def load(_context: Any, array: Any, at: Any) -> Any:
    """From position `at` of a contiguous array's memory. No bound is checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        address = _address(context, builder, array, *arguments)
        return builder.load(builder.bitcast(address, kind.as_pointer()), align=1, typ=kind)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def load_before(_context: Any, array: Any, at: Any, stop: Any) -> Any:
    """As `load`, with zeros from position `stop` on."""
    lanes = Lanes(array.dtype)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind, count = context.get_value_type(lanes), builder.sub(arguments[2], arguments[1])
        address = _address(context, builder, array, *arguments[:2])
        loaded, spare = cgutils.alloca_once(builder, kind), cgutils.alloca_once(builder, kind)
        with _if_whole(builder, count, lanes) as (whole, partial):
            with whole:
                source = builder.bitcast(address, kind.as_pointer())
                builder.store(builder.load(source, align=1, typ=kind), loaded)
            with partial:
                builder.store(kind(None), spare)
                _copy(builder, spare, address, count, lanes)
                builder.store(builder.load(spare), loaded)
        return builder.load(loaded)

    return lanes(array, types.intp, types.intp), generate


@intrinsic
def store_before(_context: Any, array: Any, at: Any, stop: Any, lanes: Any) -> Any:
    """To position `at` of a contiguous array's memory, but nothing from position `stop` on."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector, count = arguments[3], builder.sub(arguments[2], arguments[1])
        address = _address(context, builder, array, *arguments[:2])
        spare = cgutils.alloca_once(builder, vector.type)
        with _if_whole(builder, count, lanes) as (whole, partial):
            with whole:
                builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)
            with partial:
                builder.store(vector, spare)
                _copy(builder, address, spare, count, lanes)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, lanes), generate


def _if_whole(builder: Any, count: Any, lanes: Lanes) -> Any:
    return builder.if_else(builder.icmp_signed(">=", count, count.type(lanes.count)), likely=True)


def _copy(builder: Any, target: Any, source: Any, count: Any, lanes: Lanes) -> None:
    count = builder.select(builder.icmp_signed("<", count, count.type(0)), count.type(0), count)
    cgutils.raw_memcpy(builder, target, source, count, lanes.real.bitwidth // 8)


@intrinsic
def sqrt(_context: Any, lanes: Any) -> Any:
    return lanes(lanes), lambda _, builder, __, given: call_llvm(builder, "sqrt", *given)


@intrinsic
def absolute(_context: Any, lanes: Any) -> Any:
    return lanes(lanes), lambda _, builder, __, given: call_llvm(builder, "fabs", *given)


@intrinsic
def at_most(_context: Any, lanes: Any, limit: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector, limits = arguments[0], _as_lanes(context, builder, arguments[1], limit, lanes)
        return builder.select(builder.fcmp_ordered("<", vector, limits), vector, limits)

    return lanes(lanes, limit), generate


@intrinsic
def total(_context: Any, lanes: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (vector,) = arguments
        while half := vector.type.count // 2:
            halves = (_picked(builder, vector, list(range(at, at + half))) for at in (0, half))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, _INDEX(0))

    return lanes.real(lanes), generate
