"""A vector type for compiled loops, with `+`, `-`, `*` and the few functions below.

Left to itself, LLVM keeps to 256-bit registers on most machines that have 512, and works through a
long formula one register at a time. It splits a vector of this type over several of the widest,
whose work then overlaps. Each lane's arithmetic is the same on any of them.
"""

import operator
from collections.abc import Callable
from contextlib import AbstractContextManager

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext as Context
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

BYTES = 128  # four registers of AVX2, which has room for three such vectors and their constants
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """32 float32 values, or 16 of float64 or uint64."""

    def __init__(self, real: types.Float):
        self.real, self.count = real, 8 * BYTES // real.bitwidth
        super().__init__(f"Lanes({real})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: Lanes):
        real = manager.lookup(lanes.real).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(real, lanes.count))


def call_llvm(builder: IRBuilder, name: str, *vectors: Value) -> Value:
    """One of LLVM's functions that take and return vectors of one type."""
    kind = vectors[0].type
    suffix = f"v{kind.count}f{32 if isinstance(kind.element, ir.FloatType) else 64}"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, vectors)


def _picked(builder: IRBuilder, vector: Value, positions: list[int]) -> Value:
    mask = ir.Constant(ir.VectorType(_INDEX, len(positions)), positions)
    return builder.shuffle_vector(vector, vector, mask)


def _as_lanes(
    context: Context, builder: IRBuilder, value: Value, given: object, lanes: Lanes
) -> Value:
    """A number goes to every lane."""
    if given == lanes:
        return value
    number = context.cast(builder, value, given, lanes.real)
    vector = builder.insert_element(context.get_value_type(lanes)(None), number, _INDEX(0))
    return _picked(builder, vector, [0] * lanes.count)


def _define(operation: Callable, instruction: str) -> None:
    def result(left: types.Type, right: types.Type) -> Lanes | None:
        return next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    def generate(context: Context, builder: IRBuilder, signature: Signature, args: tuple) -> Value:
        pairs = zip(args, signature.args)
        operands = [_as_lanes(context, builder, *pair, signature.return_type) for pair in pairs]
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(operation)(lambda _: result)
    for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(operation, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(
    context: Context, builder: IRBuilder, kind: types.Array, array: Value, at: Value
) -> Value:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


@intrinsic
def zeros(_context: object, array: types.Array) -> tuple:
    """In the array's dtype."""

    def generate(context: Context, _builder: IRBuilder, signature: Signature, _: tuple) -> Value:
        return context.get_value_type(signature.return_type)(None)

    return Lanes(array.dtype)(array), generate


@intrinsic
def load(_context: object, array: types.Array, at: types.Type) -> tuple:
    """From position `at` of a contiguous array's memory. No bound is checked."""

    def generate(context: Context, builder: IRBuilder, signature: Signature, args: tuple) -> Value:
        kind = context.get_value_type(signature.return_type)
        address = _address(context, builder, array, *args)
        return builder.load(builder.bitcast(address, kind.as_pointer()), align=1, typ=kind)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def load_before(_context: object, array: types.Array, at: types.Type, stop: types.Type) -> tuple:
    """As `load`, with zeros from position `stop` on."""
    lanes = Lanes(array.dtype)

    def generate(context: Context, builder: IRBuilder, _: Signature, args: tuple) -> Value:
        kind, count = context.get_value_type(lanes), builder.sub(args[2], args[1])
        address = _address(context, builder, array, *args[:2])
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
def store(_context: object, array: types.Array, at: types.Type, lanes: Lanes) -> tuple:
    """To position `at` of a contiguous array's memory. No bound is checked."""

    def generate(context: Context, builder: IRBuilder, _: Signature, args: tuple) -> Value:
        address = _address(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), generate


@intrinsic
def store_before(
    _context: object, array: types.Array, at: types.Type, stop: types.Type, lanes: Lanes
) -> tuple:
    """As `store`, but nothing from position `stop` on."""

    def generate(context: Context, builder: IRBuilder, _: Signature, args: tuple) -> Value:
        vector, count = args[3], builder.sub(args[2], args[1])
        address = _address(context, builder, array, *args[:2])
        spare = cgutils.alloca_once(builder, vector.type)
        with _if_whole(builder, count, lanes) as (whole, partial):
            with whole:
                builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)
            with partial:
                builder.store(vector, spare)
                _copy(builder, address, spare, count, lanes)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, lanes), generate


def _if_whole(builder: IRBuilder, count: Value, lanes: Lanes) -> AbstractContextManager:
    return builder.if_else(builder.icmp_signed(">=", count, count.type(lanes.count)), likely=True)


def _copy(builder: IRBuilder, target: Value, source: Value, count: Value, lanes: Lanes) -> None:
    count = builder.select(builder.icmp_signed("<", count, count.type(0)), count.type(0), count)
    cgutils.raw_memcpy(builder, target, source, count, lanes.real.bitwidth // 8)


@intrinsic
def sqrt(_context: object, lanes: Lanes) -> tuple:
    return lanes(lanes), lambda _, builder, __, given: call_llvm(builder, "sqrt", *given)


@intrinsic
def absolute(_context: object, lanes: Lanes) -> tuple:
    return lanes(lanes), lambda _, builder, __, given: call_llvm(builder, "fabs", *given)


@intrinsic
def at_most(_context: object, lanes: Lanes, limit: types.Type) -> tuple:
    def generate(context: Context, builder: IRBuilder, _: Signature, args: tuple) -> Value:
        vector, limits = args[0], _as_lanes(context, builder, args[1], limit, lanes)
        return builder.select(builder.fcmp_ordered("<", vector, limits), vector, limits)

    return lanes(lanes, limit), generate


@intrinsic
def set_if_above(
    _context: object, bits: Lanes, mask: types.Type, lanes: Lanes, limit: types.Type
) -> tuple:
    """bits | mask in the lanes that are above the limit, and else the bits as they are."""

    def generate(context: Context, builder: IRBuilder, _: Signature, args: tuple) -> Value:
        masks = _as_lanes(context, builder, args[1], mask, bits)
        limits = _as_lanes(context, builder, args[3], limit, lanes)
        above = builder.fcmp_ordered(">", args[2], limits)
        return builder.or_(args[0], builder.select(above, masks, masks.type(None)))

    return bits(bits, mask, lanes, limit), generate


@intrinsic
def total(_context: object, lanes: Lanes) -> tuple:
    """The sum of the lanes, by halves."""

    def generate(_context: Context, builder: IRBuilder, _: Signature, args: tuple) -> Value:
        (vector,) = args
        while half := vector.type.count // 2:
            halves = (_picked(builder, vector, list(range(at, at + half))) for at in (0, half))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, _INDEX(0))

    return lanes.real(lanes), generate
