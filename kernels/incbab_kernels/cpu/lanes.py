"""A SIMD vector type for Numba: one cache line of floats, written like a scalar.

Numba's loop vectoriser will not keep a tile of a matrix product in registers, which is worth
several times the speed. LLVM maps these vectors to whatever the processor has.

The functions here handle Numba's types and LLVM's values, neither of which is annotated.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LINE_BYTES = 64

Vector = Any  # a value of the type `Lanes`, which exists only in compiled code


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = LINE_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


class Mask(types.Type):
    def __init__(self, count: Any) -> None:
        self.count = count
        super().__init__(f"Mask({count})")


@register_model(Lanes)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


@register_model(Mask)
class MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, mask: Any) -> None:
        super().__init__(manager, mask, ir.VectorType(ir.IntType(1), mask.count))


def _lanes_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), None)


def _broadcast(context: Any, builder: Any, lanes: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, Lanes):
        return value
    blank = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    scalar = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), lanes.count)(None))


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    lanes = _lanes_among(*kinds)
    return [_broadcast(context, builder, lanes, *pair) for pair in zip(kinds, values, strict=True)]


def _define_binary(function: Any, emit: Any, result: Any = lambda lanes: lanes) -> None:
    def typer(left: Any, right: Any) -> Any:
        lanes = _lanes_among(left, right)
        return result(lanes) if lanes else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, values))

    type_callable(function)(lambda context: typer)
    for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *pair)(lower)


def _define_arithmetic(instruction: Any, *functions: Any) -> None:
    # "contract" allows fused multiply-adds and nothing else: NaN must survive.
    def emit(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for function in functions:
        _define_binary(function, emit)


def _define_comparison(function: Any, symbol: Any) -> None:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        return builder.fcmp_ordered(symbol, left, right)

    _define_binary(function, emit, lambda lanes: Mask(lanes.count))


def _define_logic(function: Any, instruction: Any) -> None:
    def typer(left: Any, right: Any) -> Any:
        return left if isinstance(left, Mask) and left == right else None

    type_callable(function)(lambda context: typer)
    lower_builtin(function, Mask, Mask)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values)
    )


def _unary(name: Any) -> Any:
    def typer(typing: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = values[0].type
            symbol = f"llvm.{name}.v{lanes.count}f{lanes.dtype.bitwidth}"
            kind = ir.FunctionType(vector, [vector])
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return builder.call(function, values)

        return lanes(lanes), emit

    return intrinsic(typer)


def _extreme(symbol: Any) -> Any:
    def typer(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first, second = _operands(context, builder, signature.args, values)
            return builder.select(builder.fcmp_ordered(symbol, first, second), first, second)

        return _lanes_among(left, right)(left, right), emit

    return intrinsic(typer)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)
_define_comparison(operator.lt, "<")
_define_comparison(operator.le, "<=")
_define_comparison(operator.gt, ">")
_define_comparison(operator.ge, ">=")
_define_comparison(operator.eq, "==")
_define_logic(operator.and_, "and_")
_define_logic(operator.or_, "or_")
absolute = _unary("fabs")
sqrt = _unary("sqrt")
exp = _unary("exp")
log = _unary("log")
# Both give the second operand, if either is NaN.
larger = _extreme(">")
smaller = _extreme("<")


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(
            values[0], *_operands(context, builder, signature.args[1:], values[1:])
        )

    return _lanes_among(chosen, other)(mask, chosen, other), emit


@intrinsic
def everywhere(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(mask.count)
        return builder.icmp_unsigned("==", builder.bitcast(values[0], bits), bits(-1))

    return types.boolean(mask), emit


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, in any order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0].type
        symbol = f"llvm.vector.reduce.fadd.v{lanes.count}f{lanes.dtype.bitwidth}"
        kind = ir.FunctionType(vector.element, [vector.element, vector])
        function = cgutils.get_or_insert_function(builder.module, kind, symbol)
        return builder.call(function, [vector.element(-0.0), values[0]], fastmath=("reassoc",))

    return lanes.dtype(lanes), emit


@intrinsic
def filled(typing: Any, work: Any, value: Any) -> Any:
    """`value` in every lane of `work`'s type."""
    lanes = Lanes(work.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(context, builder, lanes, value, values[1])

    return lanes(work, value), emit


@intrinsic
def claim(typing: Any, cursor: Any, count: Any) -> Any:
    """Add `count` to `cursor[0]` atomically, and give its value before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = context.make_array(cursor)(context, builder, values[0]).data
        return builder.atomic_rmw("add", place, values[1], "monotonic")

    return types.int64(cursor, types.int64), emit


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    work = context.make_array(signature.args[0])(context, builder, values[0])
    slot, index = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2))
    line = builder.add(builder.mul(slot, builder.extract_value(work.shape, 1)), index)
    vector = context.get_value_type(Lanes(signature.args[0].dtype))
    return builder.gep(builder.bitcast(work.data, vector.as_pointer()), [line])


@intrinsic
def load(typing: Any, work: Any, slot: Any, index: Any) -> Any:
    """`work[slot, index, :]` of a contiguous array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return Lanes(work.dtype)(work, slot, index), emit


@intrinsic
def store(typing: Any, work: Any, slot: Any, index: Any, value: Any) -> Any:
    """`work[slot, index, :] = value`, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _broadcast(context, builder, Lanes(work.dtype), value, values[3])
        builder.store(vector, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.none(work, slot, index, value), emit
